// A frustum of a square pyramid with its base on x = 0, meshed coarsely as a start for refinement.
base = 0.8;
top = 0.5;
height = 0.6;
size = 0.8;

For k In {0:3}
  y = Round(Sqrt(2) * Cos((2 * k + 1) * Pi / 4)) / 2;
  z = Round(Sqrt(2) * Sin((2 * k + 1) * Pi / 4)) / 2;
  Point(1 + k) = {0, base * (0.5 + y), base * (0.5 + z), size};
  Point(5 + k) = {height, base / 2 + top * y, base / 2 + top * z, size};
EndFor
For k In {0:3}
  Line(1 + k) = {1 + k, 1 + (k + 1) % 4};
  Line(5 + k) = {5 + k, 5 + (k + 1) % 4};
  Line(9 + k) = {1 + k, 5 + k};
EndFor
For k In {0:3}
  Curve Loop(1 + k) = {1 + k, 9 + (k + 1) % 4, -(5 + k), -(9 + k)};
EndFor
Curve Loop(5) = {1:4};
Curve Loop(6) = {5:8};
For k In {1:6}
  Plane Surface(k) = {k};
EndFor
Surface Loop(1) = {1:6};
Volume(1) = {1};

Transfinite Curve{1:12} = 3;

Physical Surface("wall", 1) = {1:6};
Physical Volume("frustum", 2) = {1};
