"""Renders networks and plans as HTML, SVG and rows of text.

Invariants: a page needs no script and no external asset, and every string that is not `Markup` is
escaped.
"""
