"""pandapower nets with our columns: made from cases and tables, and read column by column."""
