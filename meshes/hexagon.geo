// A convex, irregular hexagon. The short side is "gate", and the others are "wall".
// gmsh -2 hexagon.geo
h = 0.05;
Point(1) = {1.0, -0.15, 0, h};
Point(2) = {1.0, 0.15, 0, h};
Point(3) = {0.35, 0.9, 0, h};
Point(4) = {-0.7, 0.7, 0, h};
Point(5) = {-1.0, -0.3, 0, h};
Point(6) = {0.0, -0.9, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("gate") = {1};
Physical Curve("wall") = {2:6};
Physical Surface("cell") = {1};
