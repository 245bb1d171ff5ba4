"""Reading a `Network` from SBML, the Systems Biology Markup Language, of level 2 or 3.

`reader.py` leads. `document.py` opens the file and `formulas.py` writes its formulas as expressions. `directions.py`
decides which ways a reaction goes, and `system_size.py` turns rate laws into propensities. Where the file does not
determine a meaning, the reader raises InputError and names the argument of `read_model` that does.
"""
