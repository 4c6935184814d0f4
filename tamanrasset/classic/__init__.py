"""The deterministic models of the sources, each as a table and a figure."""
