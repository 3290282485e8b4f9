// A smooth domain that is not convex: an ellipse bent upward at both ends, with a hollow at (0, 0.4).
size = 0.05;
count = 48;

For i In {1:count}
  angle = 2 * Pi * i / count;
  Point(i) = {Cos(angle), 0.65 * Sin(angle) + 0.6 * Cos(angle)^2 - 0.25, 0, size};
EndFor
Spline(1) = {1:count, 1};
Curve Loop(1) = {1};
Plane Surface(1) = {1};
Physical Surface("domain") = {1};
