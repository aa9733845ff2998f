// A disc with a bore, in quadratic triangles. Three of its points are named, to hold it and to measure it.
a = @bore_radius@;
b = 0.2;
Point(1) = {0, 0, 0};
Point(2) = {a, 0, 0, a / 4};
Point(3) = {0, a, 0, a / 4};
Point(4) = {-a, 0, 0, a / 4};
Point(5) = {0, -a, 0, a / 4};
Point(6) = {b, 0, 0, b / 5};
Point(7) = {0, b, 0, b / 5};
Point(8) = {-b, 0, 0, b / 5};
Point(9) = {0, -b, 0, b / 5};
For k In {0:3}
  Circle(1 + k) = {2 + k, 1, 2 + (k + 1) % 4};
  Circle(5 + k) = {6 + k, 1, 6 + (k + 1) % 4};
EndFor
Curve Loop(1) = {5:8};
Curve Loop(2) = {1:4};
Plane Surface(1) = {1, 2};
Physical Surface("DISC") = {1};
Physical Point("BORE") = {2};
Physical Point("ACROSS") = {4};
Physical Point("TOP") = {3};
Mesh.ElementOrder = 2;
Mesh.SaveGroupsOfNodes = 1;
