/* Which instruction set the kernels use: the machine's best, or the one FASTCDC_SIMD names. */
#ifndef FASTCDC_CPU_H
#define FASTCDC_CPU_H

#include <stdlib.h>
#include <string.h>

typedef enum { TIER_PORTABLE, TIER_NEON, TIER_AVX2, TIER_AVX512, TIER_COUNT } cpu_tier;

#define TARGET_AVX2 __attribute__((target("avx2,bmi,bmi2,pclmul")))
#define TARGET_AVX512 __attribute__((target("avx512f,avx512bw,avx512vl,avx2,bmi,bmi2,pclmul")))
#define ALWAYS_INLINE static inline __attribute__((always_inline))

static inline const char *tier_name(int tier) {
    static const char *const names[TIER_COUNT] = {"portable", "neon", "avx2", "avx512"};
    return names[tier];
}

static inline int tier_supported(int tier) {
#if defined(__x86_64__)
    __builtin_cpu_init();
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
               __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("pclmul");
    if (tier == TIER_AVX2) return avx2;
    if (tier == TIER_AVX512)
        return avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
               __builtin_cpu_supports("avx512vl");
#elif defined(__aarch64__)
    if (tier == TIER_NEON) return 1;
#endif
    return tier == TIER_PORTABLE;
}

static inline cpu_tier choose_tier(void) {
    const char *wanted = getenv("FASTCDC_SIMD");
    for (int tier = 0; wanted && tier < TIER_COUNT; tier++)
        if (!strcmp(wanted, tier_name(tier)) && tier_supported(tier)) return (cpu_tier)tier;
    int best = TIER_COUNT - 1;
    while (!tier_supported(best)) best--;
    return (cpu_tier)best;
}

/* Decided once, when the module loads. */
static cpu_tier active_tier;
__attribute__((constructor)) static void load_tier(void) { active_tier = choose_tier(); }

#if defined(__x86_64__)
/* AMD's processors before Zen 3 have the instruction, but take hundreds of cycles over it. */
static inline int has_fast_pext(void) { return !__builtin_cpu_is("amdfam15h") && !__builtin_cpu_is("amdfam17h"); }
#endif

#endif
