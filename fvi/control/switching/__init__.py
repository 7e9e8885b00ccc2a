"""From a bang-bang control on a mesh to the verified switching times of the continuous one."""
