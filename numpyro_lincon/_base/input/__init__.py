"""Read what users pass: numbers, labels, columns and optional packages."""

from .checks import (
    as_count,
    as_key,
    as_positive,
    as_probability,
    as_real,
    batch_shape_of,
    check_choice,
    check_trailing,
    common_batch_shape,
    listing,
    require,
)
from .columns import (
    categories_of,
    column_array,
    column_names,
    columns_of,
    entries_of,
    is_column,
    is_frame,
    is_missing,
    missing_in,
    not_numbers,
)
from .labelled import (
    Axis,
    Levels,
    by_label,
    check_same_rows,
    is_unlabelled,
    pandas_axes,
    positions,
    row_index,
)
from .labels import (
    as_label_array,
    distinct_labels,
    encode_labels,
    level_name,
    look_up,
    look_up_or_append,
    name_dimensions,
    normalized,
    read_labels,
    unseen_labels,
    warn_of_lookalikes,
    warn_of_rounded_ids,
)
from .optional import optional
