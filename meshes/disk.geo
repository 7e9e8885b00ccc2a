// The unit disk, as a regular polygon of 48 sides: area 24 sin(π/24).
// gmsh -2 disk.geo
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {0, 1, 0};
Point(4) = {-1, 0, 0};
Point(5) = {0, -1, 0};
For i In {1:4}
  Circle(i) = {i + 1, 1, i % 4 + 2};
EndFor
Transfinite Curve {1:4} = 13;
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Curve("upper", 1) = {1, 2};
Physical Curve("lower", 2) = {3, 4};
Physical Surface("domain", 3) = {1};
