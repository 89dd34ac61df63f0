// The memory layout of complex128. It needs no header, so NVRTC and a host compiler take the same source.
struct alignas(16) Complex {
    double re, im;
};

__device__ inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
__device__ inline Complex operator*(double s, Complex a) { return {s * a.re, s * a.im}; }
__device__ inline Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline Complex conj(Complex a) { return {a.re, -a.im}; }
__device__ inline Complex times_i(Complex a) { return {-a.im, a.re}; }
__device__ inline double norm(Complex a) { return a.re * a.re + a.im * a.im; }
