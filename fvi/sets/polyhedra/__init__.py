"""Behind `Polyhedron`: its rows, the QP solvers that project, and proofs of emptiness."""
