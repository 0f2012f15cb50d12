/* A buffer that grows. It starts as zeros, and its bytes are aligned to a cache line. */
#ifndef FASTCDC_TEXT_LIST_H
#define FASTCDC_TEXT_LIST_H

#include "text_bytes.h"

typedef struct {
    uint8_t *bytes;
    size_t size, capacity;
} byte_list;

static __attribute__((noinline, unused)) int grow(byte_list *list, size_t more) {
    size_t capacity = ((list->size + more) * 2 / WINDOW + 1) * WINDOW;
    uint8_t *bytes = aligned_alloc(WINDOW, capacity);
    if (!bytes) return 0;
    if (list->size) memcpy(bytes, list->bytes, list->size);
    free(list->bytes);
    list->bytes = bytes, list->capacity = capacity;
    return 1;
}

/* Makes room for `more` bytes. Returns where they go, or NULL if there is no memory. */
ALWAYS_INLINE uint8_t *make_room(byte_list *list, size_t more) {
    if (UNLIKELY(more >= list->capacity - list->size) && !grow(list, more)) return NULL;
    return list->bytes + list->size;
}

/* The same, and counts them as used. */
ALWAYS_INLINE void *extend(byte_list *list, size_t more) {
    uint8_t *added = make_room(list, more);
    if (added) list->size += more;
    return added;
}

/* Says whether there was memory. */
ALWAYS_INLINE int append_item(byte_list *list, const void *item, size_t size) {
    void *added = extend(list, size);
    if (added) memcpy(added, item, size);
    return added != NULL;
}

#endif
