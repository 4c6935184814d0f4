from tamanrasset.cli import main

main()
