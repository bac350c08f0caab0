// A convex, irregular pentagon with one side on x = 0, meshed coarsely as a start for refinement.
size = 0.34;

Point(1) = {0, 0.15, 0, size};
Point(2) = {0.55, 0, 0, size};
Point(3) = {0.95, 0.4, 0, size};
Point(4) = {0.6, 0.95, 0, size};
Point(5) = {0, 0.75, 0, size};
For k In {1:5}
  Line(k) = {k, k % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Curve("wall", 1) = {1:5};
Physical Surface("pentagon", 2) = {1};
