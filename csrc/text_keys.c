/* A row's key is the bytes of its key fields, one after another. No field's bytes are the start of another value's,
   so a later field counts only where the earlier ones are equal, and inverting a field's bits turns its direction. */
#include "text_keys.h"

#include "text_numbers.h"

typedef struct {
    const uint8_t *start, *end;
} span;

/* A field of the row, or an empty span if the row has too few. `limit` is the end of the row's buffer. */
ALWAYS_INLINE span find_field(int tier, const text_dialect *dialect, span row, const uint8_t *limit, int64_t field) {
    /* Marks are the separators or, between blanks, the places where a field starts or ends. */
    int blanks = dialect->separator == BLANKS;
    int64_t marks_before = blanks ? 2 * field + 1 : field;
    const uint8_t *start = marks_before ? row.end : row.start;
    quote_state state = QUOTE_OPENS;
    uint64_t after_blank = 1;
    for (const uint8_t *window = row.start; window < row.end; window += smaller(row.end - window, WINDOW)) {
        size_t size = smaller(row.end - window, WINDOW);
        uint64_t marks = matches(tier, window, size, limit, blanks ? ' ' : (uint8_t)dialect->separator);
        if (blanks) {
            uint64_t is_blank = marks | matches(tier, window, size, limit, '\t');
            marks = (is_blank ^ (is_blank << 1 | after_blank)) & low_bits(size);
            after_blank = is_blank >> (WINDOW - 1);
        } else if (dialect->quoting) {
            marks &= ~quoted_bytes(matches(tier, window, size, limit, '"'), marks, size, &state);
        }
        for (; marks && marks_before; marks &= marks - 1)
            if (!--marks_before) start = window + __builtin_ctzll(marks) + !blanks;
        if (marks) return (span){start, window + __builtin_ctzll(marks)};
    }
    return (span){start, row.end};
}

ALWAYS_INLINE uint8_t *append(int tier, uint8_t *out, const uint8_t *start, const uint8_t *end) {
    copy_bytes(tier, out, start, end - start);
    return out + (end - start);
}

/* What one or more CSV fields say. If that differs from a stretch of their bytes, it is put together in `room`. */
ALWAYS_INLINE span unquote(int tier, span fields, uint8_t separator, uint8_t *room) {
    const uint8_t *at = fields.start, *end = fields.end;
    if (at == end) return fields;
    const uint8_t *quote = find_byte(tier, at + 1, end, '"');
    if (*at != '"' && quote == end) return fields;
    if (*at == '"' && quote == end - 1) return (span){at + 1, quote};
    uint8_t *out = room;
    while (at < end) {
        while (at < end && *at == '"') {
            quote = find_byte(tier, at + 1, end, '"');
            out = append(tier, out, at + 1, quote);
            at = quote + (quote < end);
            if (at < end && *at == '"') *out++ = '"';
        }
        const uint8_t *next = find_byte(tier, at, end, separator);
        next += next < end;
        out = append(tier, out, at, next);
        at = next;
    }
    return (span){room, out};
}

/* Unquoted, the rows "a,b",c and a,"b,c" read alike, yet --unique must keep both. So a row with a quoted separator
   gets a 0 after its text, and then a digit for each separator that says whether it was quoted. */
static span with_field_borders(span row, span text, uint8_t separator, uint8_t *room) {
    size_t size = text.end - text.start;
    uint8_t *out = room + size + 1;
    int has_quoted = 0;
    for (const uint8_t *at = row.start; at < row.end;) {
        for (; at < row.end && *at == '"'; at += at < row.end)
            for (at++; at < row.end && *at != '"'; at++)
                if (*at == separator) *out++ = '1', has_quoted = 1;
        while (at < row.end && *at != separator) at++;
        if (at < row.end) *out++ = '0', at++;
    }
    if (!has_quoted) return text;
    memmove(room, text.start, size);
    room[size] = 0;
    return (span){room, out};
}

/* A 0 ends the text, and so the bytes 0 and 1 within it become 1 1 and 1 2. */
ALWAYS_INLINE uint8_t *write_text(int tier, uint8_t *out, span text, int descending) {
    uint8_t *start = out;
    if (LIKELY(find_byte(tier, text.start, text.end, 0) == text.end &&
               find_byte(tier, text.start, text.end, 1) == text.end)) {
        out = append(tier, out, text.start, text.end);
    } else {
        for (const uint8_t *at = text.start; at < text.end; at++) {
            if (*at <= 1) *out++ = 1;
            *out++ = *at + (*at <= 1);
        }
    }
    *out++ = 0;
    if (descending)
        for (; start < out; start++) *start = ~*start;
    return out;
}

ALWAYS_INLINE text_status append_key(int tier, row_reader *reader, span row, byte_list *keys) {
    const text_order *order = reader->order;
    for (size_t i = 0; i < order->key_count; i++) {
        const text_key *key = &order->keys[i];
        const uint8_t *limit = reader->text + reader->size;
        span field = key->field == WHOLE_ROW ? row : find_field(tier, &order->dialect, row, limit, key->field);
        /* Room for the field's bytes if all are escaped, and behind that for unquoting. */
        size_t size = field.end - field.start, most = 2 * size + NUMBER_OVERHEAD;
        uint8_t *out = make_room(keys, most + 2 * size + 1);
        if (!out) return TEXT_NO_MEMORY;
        if (order->dialect.quoting) field = unquote(tier, field, (uint8_t)order->dialect.separator, out + most);
        if (key->field == WHOLE_ROW && field.start != row.start)
            field = with_field_borders(row, field, (uint8_t)order->dialect.separator, out + most);
        if (key->is_number) out = write_number(tier, out, field.start, field.end, key->descending);
        else if (key->descending || i + 1 < order->key_count) out = write_text(tier, out, field, key->descending);
        else out = append(tier, out, field.start, field.end);
        if (!out) return reader->faulty_key = i, TEXT_NOT_A_NUMBER;
        keys->size = out - keys->bytes;
    }
    return TEXT_OK;
}

void start_reading(row_reader *reader, const text_order *order, const uint8_t *text, size_t size) {
    memset(reader, 0, offsetof(row_reader, ends));
    reader->order = order, reader->text = text, reader->size = size;
}

/* Scans on until it has found some row ends. Says whether there were any. */
static int scan_more(row_reader *reader) {
    while (reader->next_end == reader->end_count) {
        size_t size = smaller(reader->size - reader->scanned, SCAN_BYTES);
        if (!size) {
            if (reader->at < reader->size) reader->status = TEXT_UNFINISHED_ROW;
            return 0;
        }
        reader->ends_base = reader->scanned, reader->next_end = 0, reader->scanned += size;
        reader->end_count = find_row_ends(&reader->order->dialect, reader->text + reader->ends_base, size,
                                          &reader->state, reader->ends);
    }
    /* Only the first of them can be longer than what was scanned. */
    size_t size = reader->ends_base + reader->ends[reader->next_end] - reader->at;
    if (content_size(reader->text + reader->at, size) > MAX_ROW_BYTES) reader->status = TEXT_LONG_ROW;
    return !reader->status;
}

ALWAYS_INLINE size_t read_rows_on(int tier, row_reader *reader, text_row *restrict rows, byte_list *keys) {
    if (reader->status || !scan_more(reader)) return 0;
    size_t count = smaller(reader->end_count - reader->next_end, BLOCK_ROWS);
    const uint32_t *ends = reader->ends + reader->next_end;
    const uint8_t *row = reader->text + reader->at, *base = reader->text + reader->ends_base;
    for (size_t i = 0; i < count; row = base + ends[i++]) {
        size_t size = base + ends[i] - row;
        rows[i] = (text_row){row, (uint32_t)content_size(row, size), (uint32_t)size};
    }
    if (reader->order->key_count) {
        size_t first_key = keys->size;
        for (size_t i = 0; i < count; i++) {
            size_t before = keys->size;
            reader->status = append_key(tier, reader, (span){rows[i].key, rows[i].key + rows[i].key_size}, keys);
            if (reader->status) return reader->at = rows[i].key - reader->text, 0;
            rows[i].key_size = (uint32_t)(keys->size - before);
        }
        for (size_t i = 0; i < count; first_key += rows[i++].key_size) rows[i].key = keys->bytes + first_key;
    }
    reader->at = row - reader->text, reader->next_end += count;
    return count;
}

DEFINE_FOR_TIERS(size_t, read_rows, (row_reader *reader, text_row *rows, byte_list *keys), reader, rows, keys)
