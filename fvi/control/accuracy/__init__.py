"""How far a solution on a mesh is from the continuous problem: its replay, and the error."""
