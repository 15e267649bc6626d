// A quarter of a plate, 100 mm by 200 mm, with a hole at its centre.
radius = {radius};
size = Pi * radius / 2 / {n}; // of the elements on the hole; elsewhere up to 4 times that

Point(1) = {0, 0, 0};
Point(2) = {radius, 0, 0, size};
Point(3) = {50, 0, 0, 4 * size};
Point(4) = {50, 100, 0, 4 * size};
Point(5) = {0, 100, 0, 4 * size};
Point(6) = {0, radius, 0, size};
Line(1) = {2, 3};
Line(2) = {3, 4};
Line(3) = {4, 5};
Line(4) = {5, 6};
Circle(5) = {6, 1, 2};
Transfinite Curve{5} = {n} + 1;
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Physical Surface("PLATE") = {1};
Mesh.ElementOrder = 2;
