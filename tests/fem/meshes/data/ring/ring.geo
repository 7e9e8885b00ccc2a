// A quarter of the ring 1 < r < 2 with three cells along each arc, or that times (0, 1).
// The files beside this one come from
//   gmsh -3 ring.geo -setnumber solid 0|1 -setnumber bricks 0|1 -order 1|2 -o NAME
// with the format's suffix. Those with 8 or 20 nodes have Mesh.SecondOrderIncomplete = 1, and the
// .msh files -save_parametric, -format msh22|msh41 and perhaps -bin.
DefineConstant[solid = 0, bricks = 0];
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 3; Transfinite Curve{2, 4} = 4; Transfinite Surface{1};
If (bricks) Recombine Surface{1}; EndIf
If (solid)
  If (bricks) e[] = Extrude{0, 0, 1}{Surface{1}; Layers{1}; Recombine;};
  Else e[] = Extrude{0, 0, 1}{Surface{1}; Layers{1};}; EndIf
  Physical Surface("outer", 5) = {e[3]}; Physical Surface("entrée", 6) = {e[2]};
  Physical Volume("ring", 1) = {e[1]};
Else
  Physical Curve("outer", 5) = {2}; Physical Curve("entrée", 6) = {1};
  Physical Surface("ring", 1) = {1};
EndIf
