// A 2 × 1 plate, meshed clockwise. Its left edge and its surface are each in two groups, and its
// top edge is in none. The files beside this one come from
//   gmsh -2 plate.geo -format msh22|msh41 [-bin] [-save_all] -o NAME.msh
Point(1) = {0, 0, 0, 1};
Point(2) = {0, 1, 0, 1};
Point(3) = {2, 1, 0, 1};
Point(4) = {2, 0, 0, 1};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Curve("both ends", 1) = {1, 3};
Physical Curve("entrée", 2) = {1};
Physical Curve(7) = {4};
Physical Surface("plate", 1) = {1};
Physical Surface("steel", 2) = {1};
