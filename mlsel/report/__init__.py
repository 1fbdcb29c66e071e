"""Result tables, figures and the HTML page."""
