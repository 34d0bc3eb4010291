"""Problems with exact answers: each module lists its own as ``PROBLEMS``."""
