"""Problems whose law is known, on which `fit` is measured beside the field's own tools."""
