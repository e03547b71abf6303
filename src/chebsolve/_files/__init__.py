"""Read problem files, and read and write result files, in the .npz and MATLAB .mat formats.

`readers.py` opens a file and lists its variables, `unsupported.py` explains why any other format is
rejected, and `results.py` defines the result file. The command line, `Result.save` and `load` use
them.
"""
