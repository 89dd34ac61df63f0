// Preloaded into each rank, this notes the thread's CPU time outside MPI, and every message between those stretches.
// It sees ScaLAPACK's calls as well as ours. Each line of $MPI_TRACE.ROUND.RANK is:
// seconds, kind, peer, tag, bytes.
//
// Kinds: S a message is sent, B one of a broadcast is sent, R one has been received, E the end.
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static FILE* trace;
static double left, outside;
static int depth;

static double cpu_time(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void enter(void) {
    if (trace && depth++ == 0) outside += cpu_time() - left;
}

static int leave(int status) {
    if (trace && --depth == 0) left = cpu_time();
    return status;
}

static int in_world(MPI_Comm comm, int rank) {
    MPI_Group group, world;
    int found = rank;
    if (comm == MPI_COMM_WORLD || rank < 0) return rank;
    PMPI_Comm_group(comm, &group), PMPI_Comm_group(MPI_COMM_WORLD, &world);
    PMPI_Group_translate_ranks(group, 1, &rank, world, &found);
    PMPI_Group_free(&group), PMPI_Group_free(&world);
    return found;
}

static void note(char kind, MPI_Comm comm, int peer, int tag, int count, MPI_Datatype type) {
    int size;
    if (!trace) return;
    PMPI_Type_size(type, &size);
    fprintf(trace, "%.9f %c %d %d %ld\n", outside, kind, in_world(comm, peer), tag, (long)count * size);
    outside = 0;
}

// A collective is noted as its messages: all ranks to the root, the root to all, or both.
static void collective(MPI_Comm comm, int root, int gathers, int spreads, int count, MPI_Datatype type) {
    int me, size;
    PMPI_Comm_rank(comm, &me), PMPI_Comm_size(comm, &size);
    for (int rank = 0; gathers && rank < size; ++rank) {
        if (rank != root && (me == root || me == rank)) note(me == root ? 'R' : 'S', comm, me == root ? rank : root, -1, count, type);
    }
    for (int rank = 0; spreads && rank < size; ++rank) {
        if (rank != root && (me == root || me == rank)) note(me == root ? 'B' : 'R', comm, me == root ? rank : root, -2, count, type);
    }
}

// Rounds count from 1, and 0 ends one.
void trace_switch(int round) {
    char name[4096];
    int rank;
    PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
    snprintf(name, sizeof name, "%s.%d.%d", getenv("MPI_TRACE"), round, rank);
    if (round) {
        trace = fopen(name, "w"), left = cpu_time();
    } else {
        enter(), note('E', MPI_COMM_WORLD, 0, 0, 0, MPI_BYTE), fclose(trace), trace = NULL, depth = 0;
    }
}

// A receive that was posted ends at the wait for it.
enum { MOST_POSTED = 4096 };
static struct { MPI_Request request; MPI_Comm comm; int peer, tag; } posted[MOST_POSTED];
static int open_receives;

static void ended(MPI_Request request) {
    for (int k = 0; k < open_receives; ++k) {
        if (posted[k].request != request) continue;
        note('R', posted[k].comm, posted[k].peer, posted[k].tag, 0, MPI_BYTE);
        posted[k] = posted[--open_receives];
        return;
    }
}

int MPI_Irecv(void* data, int count, MPI_Datatype type, int peer, int tag, MPI_Comm comm, MPI_Request* request) {
    enter();
    const int status = PMPI_Irecv(data, count, type, peer, tag, comm, request);
    if (trace && open_receives < MOST_POSTED) {
        posted[open_receives].request = *request, posted[open_receives].comm = comm;
        posted[open_receives].peer = peer, posted[open_receives++].tag = tag;
    }
    return leave(status);
}

int MPI_Wait(MPI_Request* request, MPI_Status* status) {
    enter(), ended(*request);
    return leave(PMPI_Wait(request, status));
}

int MPI_Waitall(int count, MPI_Request* requests, MPI_Status* statuses) {
    enter();
    for (int k = 0; k < count; ++k) ended(requests[k]);
    return leave(PMPI_Waitall(count, requests, statuses));
}

int MPI_Testall(int count, MPI_Request* requests, int* done, MPI_Status* statuses) {
    enter();
    return leave(PMPI_Testall(count, requests, done, statuses));
}

int MPI_Recv(void* data, int count, MPI_Datatype type, int peer, int tag, MPI_Comm comm, MPI_Status* status) {
    MPI_Status own;
    enter();
    const int result = PMPI_Recv(data, count, type, peer, tag, comm, &own);
    note('R', comm, own.MPI_SOURCE, own.MPI_TAG, 0, type);
    if (status != MPI_STATUS_IGNORE) *status = own;
    return leave(result);
}

int MPI_Isend(const void* data, int count, MPI_Datatype type, int peer, int tag, MPI_Comm comm, MPI_Request* request) {
    enter(), note('S', comm, peer, tag, count, type);
    return leave(PMPI_Isend(data, count, type, peer, tag, comm, request));
}

int MPI_Send(const void* data, int count, MPI_Datatype type, int peer, int tag, MPI_Comm comm) {
    enter(), note('S', comm, peer, tag, count, type);
    return leave(PMPI_Send(data, count, type, peer, tag, comm));
}

int MPI_Bcast(void* data, int count, MPI_Datatype type, int root, MPI_Comm comm) {
    enter(), collective(comm, root, 0, 1, count, type);
    return leave(PMPI_Bcast(data, count, type, root, comm));
}

int MPI_Reduce(const void* data, void* total, int count, MPI_Datatype type, MPI_Op op, int root, MPI_Comm comm) {
    enter(), collective(comm, root, 1, 0, count, type);
    return leave(PMPI_Reduce(data, total, count, type, op, root, comm));
}

int MPI_Allreduce(const void* data, void* total, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm) {
    enter(), collective(comm, 0, 1, 1, count, type);
    return leave(PMPI_Allreduce(data, total, count, type, op, comm));
}
