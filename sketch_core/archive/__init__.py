"""The parts of `PDALSH`. Only `run_file` and `directory` touch files."""
