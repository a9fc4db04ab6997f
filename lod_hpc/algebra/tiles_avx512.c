#ifdef __x86_64__
#define TARGET "avx512f,avx512vl,fma"
#define LANES 8
#define SUFFIX(name) name##_avx512
#include "tiles.h"
#endif
