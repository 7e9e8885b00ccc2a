"""The mesh in time: the user's, or one that is refined where the error lies."""
