"""Files of vectors, read in chunks: NumPy, fvecs and bvecs, Parquet, JSON Lines, CSV and TSV."""

from .model import Chunk, FileError, FileOptions
from .options import file_options
from .source import Source, read_all

__all__ = ["Chunk", "FileError", "FileOptions", "Source", "file_options", "read_all"]
