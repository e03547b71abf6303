"""The driver for PyTorch. Importing its modules imports PyTorch."""
