"""Everything heuristic. A fault here can loosen a bound, but cannot make it wrong."""
