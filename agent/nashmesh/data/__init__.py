"""Reads CSV, xlsx, JSON and XML files as meters, services and people save them. It knows no games.

1. `spreadsheets` finds the table that has the wanted column, and makes it a `Sheet` of text cells.
   In CSV and xlsx, `grids` finds it between titles and `footers`. In JSON and XML, `trees` finds
   all lists, and `listings` picks and joins those that are meant. `cells` reads numbers and gaps.
2. `times` finds the columns that say when each row is. `stamps` reads their cells, and `clocks`
   turns those into Unix times.
3. `timelines` gives each period the mean of the rows that fall in it.

What a user can say about a file is in `keys`, and a key always decides. Without one, the readers go
by what the file itself says (`headers`), and never by how its numbers look. Where those look as if
a key were missing, `hints` words a warning that names it.
"""
