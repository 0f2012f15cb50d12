/* The splitters form a trie. A node holds their distinct words at some depth, and a row whose word equals one of those
   goes on to that word's child. Bytes that all of a node's splitters share are compared once and skipped, so a long
   common prefix costs one comparison. Where a row's whole key equals some splitters', its position decides.

   Within a node, the words form a search tree of pages with eight words each. A block of rows goes down level by
   level, and their searches advance together, without branches. */
#include "text_classify.h"

/* A word is 15 bytes of a key and then the number of bytes left, or 16 if there are more. */
#define WORD_BYTES 15
#define PAGE_WORDS 8
/* Shorter prefixes aren't worth a comparison of their own. Every row passes the root, so its branches are foreseen. */
#define ROOT_SKIP 4
#define LARGEST_WORD (~(wide_word)0)

/* In place of a child: the word is the end of its splitters' key, or it only fills the page. */
enum { NO_CHILD = 0, KEY_ENDS = 1, ROOT = 2 };

typedef struct {
    uint16_t first_splitter, end_splitter;
    uint32_t depth; /* key bytes that earlier nodes have matched */
    uint32_t skip;  /* further bytes that all of its splitters share */
    uint32_t top_page, inner_levels;
    const uint8_t *shared; /* the skipped bytes */
} node;

/* Ascending words, in halves. The last is never below a word that is looked up in the page. */
typedef struct {
    uint64_t high[PAGE_WORDS], low[PAGE_WORDS];
} page;

/* From slot s of a page, a search goes on to page `first + (s & slot_mask)`. A leaf leads to itself. */
typedef struct {
    uint32_t first, slot_mask;
} page_link;

/* What a leaf holds beside each word: the splitters that have it, and their node. */
typedef struct {
    uint16_t first_splitter, end_splitter;
    uint32_t child;
} entry;

struct text_splitters {
    int descending;
    const int64_t *positions;
    byte_list nodes, pages, links, entries;
};

static inline wide_word word_at(const uint8_t *key, size_t size, int descending) {
    wide_word word;
    store_word(TIER_PORTABLE, &word, key, smaller(size, WORD_BYTES));
    return (word | smaller(size, WORD_BYTES + 1)) ^ -(wide_word)descending;
}

#if defined(__x86_64__)
/* The same without leaving the vector registers. */
TARGET_AVX512 static inline void store_word_at_avx512(wide_word *word, const uint8_t *key, size_t size,
                                                      int descending) {
    size = smaller(size, WORD_BYTES + 1);
    __m128i reversal = _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, -1);
    __m128i bytes = _mm_shuffle_epi8(_mm_maskz_loadu_epi8((__mmask16)lanes_below(size), key), reversal);
    _mm_storeu_si128((void *)word, (bytes | _mm_cvtsi32_si128((int)size)) ^ _mm_set1_epi32(-descending));
}

TARGET_AVX2 static inline void store_word_at_avx2(wide_word *word, const uint8_t *key, size_t size, int descending) {
    size = smaller(size, WORD_BYTES + 1);
    __m128i bytes = _mm_insert_epi8(load_word_avx2(key, size), (int)size, 0);
    _mm_storeu_si128((void *)word, bytes ^ _mm_set1_epi32(-descending));
}
#endif

ALWAYS_INLINE void store_word_at(int tier, wide_word *word, const uint8_t *key, size_t size, int descending) {
#if defined(__x86_64__)
    if (tier == TIER_AVX512) {
        store_word_at_avx512(word, key, size, descending);
        return;
    }
    if (tier == TIER_AVX2 && LIKELY(stays_in_page(key, sizeof *word))) {
        store_word_at_avx2(word, key, size, descending);
        return;
    }
#endif
    *word = word_at(key, size, descending);
}

ALWAYS_INLINE wide_word word_in(const page *pages, size_t slot) {
    const page *holder = &pages[slot / PAGE_WORDS];
    return (wide_word)holder->high[slot % PAGE_WORDS] << 64 | holder->low[slot % PAGE_WORDS];
}

static size_t slot_count(const text_splitters *self) { return self->entries.size / sizeof(entry); }

/* Fills the next slot, in a new page if need be. `link` is for that page. Says whether there was memory. */
static int add_word(text_splitters *self, wide_word word, entry beside, page_link link) {
    size_t slot = slot_count(self);
    int needs_page = slot % PAGE_WORDS == 0;
    if (needs_page && !(extend(&self->pages, sizeof(page)) && append_item(&self->links, &link, sizeof link)))
        return 0;
    page *holder = (page *)self->pages.bytes + slot / PAGE_WORDS;
    holder->high[slot % PAGE_WORDS] = (uint64_t)(word >> 64), holder->low[slot % PAGE_WORDS] = (uint64_t)word;
    return append_item(&self->entries, &beside, sizeof beside);
}

static int add_leaf_word(text_splitters *self, wide_word word, entry beside) {
    return add_word(self, word, beside, (page_link){(uint32_t)(slot_count(self) / PAGE_WORDS), 0});
}

/* Adds a node's leaves: its splitters' distinct words, each with a child, and then the largest word. */
static int add_leaves(text_splitters *self, node parent, const uint8_t *keys, const int64_t *edges) {
    uint32_t depth = parent.depth + parent.skip;
    for (uint16_t first = parent.first_splitter, end; first < parent.end_splitter; first = end) {
        size_t left = edges[first + 1] - edges[first] - depth;
        wide_word word = word_at(keys + edges[first] + depth, left, self->descending);
        for (end = first + 1; end < parent.end_splitter; end++) {
            size_t size = edges[end + 1] - edges[end] - depth;
            if (word_at(keys + edges[end] + depth, size, self->descending) != word) break;
        }
        node child = {.first_splitter = first, .end_splitter = end, .depth = depth + WORD_BYTES};
        uint32_t index = left > WORD_BYTES ? (uint32_t)(self->nodes.size / sizeof child) : KEY_ENDS;
        if (index != KEY_ENDS && !append_item(&self->nodes, &child, sizeof child)) return 0;
        if (!add_leaf_word(self, word, (entry){first, end, index})) return 0;
    }
    do {
        if (!add_leaf_word(self, LARGEST_WORD, (entry){parent.end_splitter, parent.end_splitter, NO_CHILD})) return 0;
    } while (slot_count(self) % PAGE_WORDS);
    return 1;
}

/* Adds pages above those from `first` on, each with the last word of eight below it, until one spans them all. */
static int add_inner_pages(text_splitters *self, node *parent, size_t first) {
    for (size_t end; (end = slot_count(self) / PAGE_WORDS) > first + 1; first = end, parent->inner_levels++)
        for (size_t below = first; below < end || slot_count(self) % PAGE_WORDS; below++) {
            wide_word last = word_in((const page *)self->pages.bytes, smaller(below + 1, end) * PAGE_WORDS - 1);
            if (!add_word(self, last, (entry){0}, (page_link){(uint32_t)below, PAGE_WORDS - 1})) return 0;
        }
    parent->top_page = (uint32_t)first;
    return 1;
}

static int build_node(text_splitters *self, size_t index, const uint8_t *keys, const int64_t *edges) {
    node built = ((node *)self->nodes.bytes)[index];
    if (built.end_splitter) {
        size_t first = built.first_splitter, last = built.end_splitter - 1;
        size_t size = smaller(edges[first + 1] - edges[first], edges[last + 1] - edges[last]) - built.depth;
        built.shared = keys + edges[first] + built.depth;
        size_t shared = common_prefix(TIER_PORTABLE, built.shared, keys + edges[last] + built.depth, size);
        built.skip = shared >= (index == ROOT ? ROOT_SKIP : WORD_BYTES) ? (uint32_t)shared : 0;
    }
    size_t first_leaf = slot_count(self) / PAGE_WORDS;
    if (!add_leaves(self, built, keys, edges) || !add_inner_pages(self, &built, first_leaf)) return 0;
    ((node *)self->nodes.bytes)[index] = built;
    return 1;
}

text_splitters *text_splitters_new(const uint8_t *keys, const int64_t *edges, const int64_t *positions, size_t count,
                                   int descending) {
    text_splitters *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    self->descending = descending, self->positions = positions;
    node first_nodes[ROOT + 1] = {[ROOT] = {.end_splitter = (uint16_t)count}};
    int built = append_item(&self->nodes, first_nodes, sizeof first_nodes);
    for (size_t index = ROOT; built && index < self->nodes.size / sizeof(node); index++)
        built = build_node(self, index, keys, edges);
    if (!built) text_splitters_free(self);
    return built ? self : NULL;
}

void text_splitters_free(text_splitters *self) {
    if (!self) return;
    free(self->nodes.bytes);
    free(self->pages.bytes);
    free(self->links.bytes);
    free(self->entries.bytes);
    free(self);
}

#if defined(__x86_64__)
TARGET_AVX512 static inline uint32_t count_below_avx512(const page *words, wide_word word) {
    __m512i highs = _mm512_loadu_si512(words->high), high = _mm512_set1_epi64((int64_t)(word >> 64));
    __mmask8 low_below = _mm512_cmplt_epu64_mask(_mm512_loadu_si512(words->low), _mm512_set1_epi64((int64_t)word));
    __mmask8 high_below = _mm512_cmplt_epu64_mask(highs, high);
    __mmask16 below = _mm512_kor(high_below, _mm512_mask_cmpeq_epu64_mask(low_below, highs, high));
    return __builtin_popcount(_cvtmask16_u32(below));
}

TARGET_AVX2 static inline uint32_t count_below_avx2(const page *words, const wide_word *word) {
    /* AVX2 compares only signed numbers. */
    __m256i sign = _mm256_set1_epi64x(INT64_MIN), below[2];
    __m256i high = _mm256_set1_epi64x((int64_t)(*word >> 64)) ^ sign, low = _mm256_set1_epi64x((int64_t)*word) ^ sign;
    for (int half = 0; half < 2; half++) {
        __m256i highs = _mm256_loadu_si256((const void *)(words->high + 4 * half)) ^ sign;
        __m256i lows = _mm256_loadu_si256((const void *)(words->low + 4 * half)) ^ sign;
        __m256i low_decides = _mm256_cmpeq_epi64(high, highs) & _mm256_cmpgt_epi64(low, lows);
        below[half] = _mm256_cmpgt_epi64(high, highs) | low_decides;
    }
    return __builtin_popcount(_mm256_movemask_ps((__m256)_mm256_blend_epi32(below[0], below[1], 0xAA)));
}
#endif

/* The first slot whose word isn't below `word`. */
ALWAYS_INLINE uint32_t count_below(int tier, const page *words, wide_word word) {
#if defined(__x86_64__)
    if (tier == TIER_AVX512) return count_below_avx512(words, word);
    if (tier == TIER_AVX2) return count_below_avx2(words, &word);
#endif
    uint32_t slot = 0;
    for (uint32_t step = PAGE_WORDS / 2; step; step /= 2)
        slot += step & -(uint32_t)(word_in(words, slot + step - 1) < word);
    return slot;
}

/* A block of rows on their way down. */
typedef struct {
    /* Those that have yet to search a node: their indices, their nodes, their pages there and their words. */
    size_t open_count;
    uint16_t open[BLOCK_ROWS];
    uint32_t node[BLOCK_ROWS], page[BLOCK_ROWS];
    wide_word word[BLOCK_ROWS];
    /* Those whose keys equal some splitters', with the end of those splitters. */
    size_t tied_count;
    uint16_t tied[BLOCK_ROWS + 1], tie_end[BLOCK_ROWS + 1];
} descent;

/* Gives each open row its word for its node, or its bucket if it lacks the bytes that the node skips. Returns the
   most inner levels that any of the nodes has. */
ALWAYS_INLINE uint32_t load_words(int tier, const text_splitters *self, const text_row *rows, descent *restrict block,
                                  uint16_t *restrict buckets, int at_root) {
    const node *nodes = (const node *)self->nodes.bytes, root = nodes[ROOT];
    size_t kept = 0, count = block->open_count;
    uint32_t levels = 0;
    int descending = self->descending;
    for (size_t k = 0; k < count; k++) {
        size_t i = at_root ? k : block->open[k];
        const node *here = at_root ? &root : &nodes[block->node[k]];
        size_t depth = at_root ? 0 : here->depth, size = rows[i].key_size - depth, skip = here->skip;
        const uint8_t *key = rows[i].key + depth;
        int order = skip ? compare_bytes(tier, key, smaller(size, skip), here->shared, skip) : 0;
        if (order) {
            buckets[i] = (order < 0) != descending ? here->first_splitter : here->end_splitter;
            continue;
        }
        store_word_at(tier, &block->word[kept], key + skip, size - skip, descending);
        block->open[kept] = (uint16_t)i;
        block->page[kept++] = here->top_page;
        levels = here->inner_levels > levels ? here->inner_levels : levels;
    }
    block->open_count = kept;
    return levels;
}

/* Gives each open row the bucket before its word's splitters. Rows that equal the word stay open, or are tied. */
ALWAYS_INLINE void search_nodes(int tier, const text_splitters *self, descent *restrict block, uint32_t inner_levels,
                                uint16_t *restrict buckets) {
    const page *pages = (const page *)self->pages.bytes;
    const page_link *links = (const page_link *)self->links.bytes;
    const entry *entries = (const entry *)self->entries.bytes;
    size_t count = block->open_count, kept = 0, tied = block->tied_count;
    for (; inner_levels; inner_levels--) {
        for (size_t k = 0; k < count; k++) {
            page_link link = links[block->page[k]];
            block->page[k] = link.first + (count_below(tier, &pages[block->page[k]], block->word[k]) & link.slot_mask);
        }
        /* Keeps the compiler from fusing two levels, of which the second would wait for the first. */
        __asm__ volatile("" ::: "memory");
    }
    for (size_t k = 0; k < count; k++)
        block->page[k] = block->page[k] * PAGE_WORDS + count_below(tier, &pages[block->page[k]], block->word[k]);
    /* From here on, `page` holds each row's child, and stores whose places depend on it come in a loop of their own. */
    uint16_t ends[BLOCK_ROWS];
    for (size_t k = 0; k < count; k++) {
        entry found = entries[block->page[k]];
        buckets[block->open[k]] = found.first_splitter, ends[k] = found.end_splitter;
        block->page[k] = found.child & -(uint32_t)(word_in(pages, block->page[k]) == block->word[k]);
    }
    for (size_t k = 0; k < count; k++) {
        uint32_t child = block->page[k];
        block->tied[tied] = block->open[kept] = block->open[k];
        block->tie_end[tied] = ends[k], block->node[kept] = child;
        tied += child == KEY_ENDS, kept += child > KEY_ENDS;
    }
    block->open_count = kept, block->tied_count = tied;
}

/* The bucket of a row whose key is that of the splitters from `first` to `end`. */
static uint16_t search_positions(const int64_t *positions, size_t first, size_t end, int64_t position) {
    while (first < end) {
        size_t middle = (first + end) / 2;
        if (position >= positions[middle]) first = middle + 1;
        else end = middle;
    }
    return (uint16_t)first;
}

/* Positions grow slowly, so the bucket that the last such row got is nearly always right. */
ALWAYS_INLINE void break_ties(const text_splitters *self, const descent *block, const int64_t *row_positions,
                              uint16_t *restrict hints, uint16_t *restrict buckets) {
    const int64_t *positions = self->positions;
    for (size_t k = 0; k < block->tied_count; k++) {
        size_t i = block->tied[k], first = buckets[i], end = block->tie_end[k];
        size_t hint = first + smaller(hints[first % TIE_HINTS], end - first);
        int is_above = (hint == first) | (row_positions[i] >= positions[hint - (hint > first)]);
        int is_below = (hint == end) | (row_positions[i] < positions[hint - (hint == end)]);
        if (UNLIKELY(!(is_above & is_below))) {
            hint = search_positions(positions, first, end, row_positions[i]);
            hints[first % TIE_HINTS] = (uint16_t)(hint - first);
        }
        buckets[i] = (uint16_t)hint;
    }
}

ALWAYS_INLINE int classify_rows_on(int tier, const text_splitters *self, const text_row *rows, size_t count,
                                   int64_t position, uint16_t *hints, uint16_t *restrict buckets) {
    descent block;
    block.open_count = count, block.tied_count = 0;
    search_nodes(tier, self, &block, load_words(tier, self, rows, &block, buckets, 1), buckets);
    while (block.open_count)
        search_nodes(tier, self, &block, load_words(tier, self, rows, &block, buckets, 0), buckets);
    if (block.tied_count) {
        int64_t positions[BLOCK_ROWS];
        for (size_t i = 0; i < count; position += rows[i++].size) positions[i] = position;
        break_ties(self, &block, positions, hints, buckets);
    }
    return 0;
}

DEFINE_FOR_TIERS(int, classify_rows,
                 (const text_splitters *self, const text_row *rows, size_t count, int64_t position,
                  uint16_t hints[TIE_HINTS], uint16_t *buckets),
                 self, rows, count, position, hints, buckets)
