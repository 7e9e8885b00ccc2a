// Fichera's corner: the cube (-1, 1)³ without the octant where x, y, z > 0. Volume 7.
// gmsh -3 fichera.geo
SetFactory("OpenCASCADE");
Box(1) = {-1, -1, -1, 2, 2, 2};
Box(2) = {0, 0, 0, 1, 1, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
MeshSize {PointsOf{Volume{3};}} = 0.5;

e = 1e-3;
notch() = Surface In BoundingBox {-e, -e, -e, 1 + e, 1 + e, 1 + e};
outer() = Surface {:};
outer() -= notch();
Physical Surface("notch", 1) = notch();
Physical Surface("outer", 2) = outer();
Physical Volume("domain", 3) = {3};
