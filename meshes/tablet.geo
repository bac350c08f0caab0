// Cross-section of a coated tablet, 10 mm by 4 mm with round ends. Lengths are in metres.
length = 10e-3;
radius = 2e-3;
coating = 0.4e-3;
Mesh.MeshSizeMax = 0.17e-3;

centre = length / 2 - radius;
Point(1) = {centre, 0, 0};
Point(2) = {-centre, 0, 0};

// Outline 1 is the surface and outline 2 the edge of the core.
For outline In {1:2}
  r = radius - (outline - 1) * coating;
  n = 10 * outline;
  Point(n) = {centre, -r, 0};
  Point(n + 1) = {centre + r, 0, 0};
  Point(n + 2) = {centre, r, 0};
  Point(n + 3) = {-centre, r, 0};
  Point(n + 4) = {-centre - r, 0, 0};
  Point(n + 5) = {-centre, -r, 0};
  Circle(n) = {n, 1, n + 1};
  Circle(n + 1) = {n + 1, 1, n + 2};
  Line(n + 2) = {n + 2, n + 3};
  Circle(n + 3) = {n + 3, 2, n + 4};
  Circle(n + 4) = {n + 4, 2, n + 5};
  Line(n + 5) = {n + 5, n};
  Curve Loop(outline) = {n:n + 5};
EndFor
Plane Surface(1) = {2};
Plane Surface(2) = {1, 2};

Physical Surface("core", 1) = {1};
Physical Surface("coating", 2) = {2};
Physical Curve("surface", 3) = {10:15};
