"""Reports: one HTML file for a result, with Plotly's charts and tables that sort and filter."""
