"""The descent of `relay`, which slides along constraints. The polish has a simpler one."""
