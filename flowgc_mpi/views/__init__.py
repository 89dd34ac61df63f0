"""An analysis as JSON, as text, as a table, as observables of pyerrors and as a plot. A view estimates nothing."""
