"""From true coordinates to index positions on a curvilinear (structured 2-D) grid.

Start with `mesh`, which has the interface. It draws on `topology` (seams, folds and poles), `cells`
(which cells are usable), `search` (a point's cell), `inversion` (its position, by Newton's method)
and `outline` (the grid's edge and extent).
"""
