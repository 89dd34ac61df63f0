// The Wilson hopping term on the sites of one parity; see Backend.hop. One thread takes one site, and the threads of
// a warp run along a row, so every access is coalesced. The cache serves the reuse of neighbours.
extern "C" __global__ void hop(
    Complex* out, const Complex* base, const Complex* __restrict__ psi, const Complex* __restrict__ own,
    const Complex* __restrict__ other, int rows, int columns, int parity, double s0, double s1, double s2, double s3) {
    const int j = blockIdx.x * blockDim.x + threadIdx.x, i = blockIdx.y * blockDim.y + threadIdx.y;
    if (i >= rows || j >= columns) return;
    const int stride = columns + 2, spin = (rows + 2) * stride, here = (i + 1) * stride + j + 1;
    const int odd = (i + parity) & 1;  // this row's sites lie at x1 = 2j + odd
    const int x0 = here + stride, x1 = here + odd, x2 = here - stride, x3 = here + odd - 1;

    // The projectors have rank one, so each neighbour contributes one amplitude.
    const Complex h0 = own[here] * (psi[x0] - psi[spin + x0]);
    const Complex h1 = own[spin + here] * (psi[x1] + times_i(psi[spin + x1]));
    const Complex h2 = conj(other[x2]) * (psi[x2] + psi[spin + x2]);
    const Complex h3 = conj(other[spin + x3]) * (psi[x3] - times_i(psi[spin + x3]));
    out[here] = s0 * base[here] + s2 * ((h0 + h2) + (h1 + h3));
    out[spin + here] = s1 * base[spin + here] + s3 * ((h2 - h0) + times_i(h3 - h1));
}
