// The ring 0.001 < r < 1. Cells grow in proportion to r, so all have the same shape.
hole = 0.001;
around = 8;   // cells on a quarter of a circle
across = 36;  // cells from the hole to the rim

Point(1) = {0, 0, 0};
For k In {0:3}
  Point(10 + k) = {hole * Round(Cos(k * Pi / 2)), hole * Round(Sin(k * Pi / 2)), 0};
  Point(20 + k) = {Round(Cos(k * Pi / 2)), Round(Sin(k * Pi / 2)), 0};
EndFor
For k In {0:3}
  Circle(10 + k) = {10 + k, 1, 10 + (k + 1) % 4};
  Circle(20 + k) = {20 + k, 1, 20 + (k + 1) % 4};
  Line(30 + k) = {10 + k, 20 + k};
EndFor
For k In {0:3}
  Curve Loop(1 + k) = {30 + k, 20 + k, -(30 + (k + 1) % 4), -(10 + k)};
  Plane Surface(1 + k) = {1 + k};
EndFor

Transfinite Curve{10:13, 20:23} = around + 1;
Transfinite Curve{30:33} = across + 1 Using Progression (1 / hole) ^ (1 / across);
Transfinite Surface{1:4} Alternate;

Physical Curve("inner", 1) = {10:13};
Physical Curve("outer", 2) = {20:23};
Physical Surface("ring", 3) = {1:4};

Mesh.ElementOrder = 2;  // curved cells follow the circles
