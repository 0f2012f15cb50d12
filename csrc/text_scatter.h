/* Copying rows to their buckets, in two passes: `survey_rows` finds the buckets and their sizes, and one of the
   scatter functions then copies. */
#ifndef FASTCDC_TEXT_SCATTER_H
#define FASTCDC_TEXT_SCATTER_H

#include "text_classify.h"

/* A run stores each row as: its size, its key's size, its tag, its key, and the row itself. The key and its size are
   left out where the row is its own key, and the tag where the order of the runs settles ties. A size takes one byte
   or, from LONG_SIZE on, that byte and four more. */
#define LONG_SIZE 255
typedef uint32_t text_tag;

typedef struct {
    int64_t stored_bytes, row_bytes;
} bucket_size;

/* What the first pass leaves for the second, for each row in turn. */
typedef struct {
    byte_list sizes, key_sizes; /* of uint32_t */
    byte_list buckets;          /* of uint16_t */
    byte_list keys;
    size_t rows_done, key_bytes_done;
    uint16_t hints[TIE_HINTS];
} row_survey;

void clear_survey(row_survey *survey);
void free_survey(row_survey *survey);

/* Adds all of the reader's rows to `survey` and to `sizes`. The first starts at `position` in the input. */
text_status survey_rows(row_survey *survey, row_reader *reader, const text_splitters *splitters, int64_t position,
                        int tagged, bucket_size *sizes);

/* Stores the survey's next `count` rows, which start at `text`, at their buckets' cursors in `run`. The cursors must
   leave the room that the survey found. `tag` may be NULL. */
int scatter_stored(row_survey *survey, const uint8_t *text, size_t count, const text_tag *tag, int64_t *cursors,
                   uint8_t *run);

/* The same for the bare rows of the whole survey, and only for the buckets that `keep` marks. */
int scatter_bare(const row_survey *survey, const uint8_t *text, const uint8_t *keep, int64_t *cursors, uint8_t *out);

#endif
