// A convex polyhedron: a five-sided pyramid with its tip cut off.
// gmsh -3 frustum.geo
h = 0.14;
For i In {1:5}
  angle = 2 * Pi * i / 5;
  Point(i) = {Cos(angle), Sin(angle), -0.6, h};
  Point(5 + i) = {0.6 * Cos(angle), 0.6 * Sin(angle), 0.6, h};
EndFor
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
  Line(5 + i) = {5 + i, 5 + i % 5 + 1};
  Line(10 + i) = {i, 5 + i};
EndFor
For i In {1:5}
  Curve Loop(i) = {i, 10 + i % 5 + 1, -(5 + i), -(10 + i)};
  Plane Surface(i) = {i};
EndFor
Curve Loop(6) = {1:5};
Plane Surface(6) = {6};
Curve Loop(7) = {6:10};
Plane Surface(7) = {7};
Surface Loop(1) = {1:7};
Volume(1) = {1};
Physical Surface("sides") = {1:5};
Physical Surface("base") = {6};
Physical Surface("top") = {7};
Physical Volume("cell") = {1};
