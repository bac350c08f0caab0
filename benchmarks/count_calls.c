/* Counts MPI calls through the profiling interface. The arguments are passed on unread, as machine words. */
long collective_calls, message_calls;

#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j, long k, long l
#define WRAP(name, counter, amount)                                                                                  \
    int PMPI_##name(WORDS);                                                                                          \
    int MPI_##name(WORDS) {                                                                                          \
        counter += amount;                                                                                           \
        return PMPI_##name(a, b, c, d, e, f, g, h, i, j, k, l);                                                      \
    }
#define COLLECTIVE(name) WRAP(name, collective_calls, 1) WRAP(name##_c, collective_calls, 1)
#define MESSAGE(name) WRAP(name, message_calls, 1) WRAP(name##_c, message_calls, 1)

COLLECTIVE(Allreduce) COLLECTIVE(Iallreduce) COLLECTIVE(Reduce) COLLECTIVE(Bcast) COLLECTIVE(Barrier)
COLLECTIVE(Ibarrier) COLLECTIVE(Gather) COLLECTIVE(Gatherv) COLLECTIVE(Allgather) COLLECTIVE(Allgatherv)
COLLECTIVE(Alltoall) COLLECTIVE(Alltoallv) COLLECTIVE(Scan) COLLECTIVE(Exscan)
MESSAGE(Send) MESSAGE(Isend) MESSAGE(Issend) MESSAGE(Sendrecv) MESSAGE(Start)
MESSAGE(Neighbor_alltoall) MESSAGE(Neighbor_alltoallv) MESSAGE(Ineighbor_alltoallv)
WRAP(Startall, message_calls, (int)a)
