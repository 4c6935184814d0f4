from multiscale.cli import main

main()
