"""Tables, pictures and the HTML page. They are given their data, and run nothing."""
