"""Reading and writing files. The numerics never open one."""
