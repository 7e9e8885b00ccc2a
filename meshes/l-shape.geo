// The square (-1, 1)² without its lower right quarter: area 3.
// gmsh -2 l-shape.geo
h = 0.25;
Point(1) = {0, 0, 0, h / 3};  // Finer at the corner, where solutions are singular.
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {-1, 1, 0, h};
Point(5) = {-1, -1, 0, h};
Point(6) = {0, -1, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("notch", 1) = {1, 6};
Physical Curve("outer", 2) = {2:5};
Physical Surface("domain", 3) = {1};
