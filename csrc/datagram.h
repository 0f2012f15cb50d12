/* Packets as UDP datagrams: the format, a paced sender and a receiver. docs/multicast-protocol.md has the protocol.
 *
 * All numbers are little-endian.
 *   datagram: check u32, job u32, sent (microseconds) u32, sender u16, round u16, then pieces
 *   piece:    group u64, number u32, size u16, then its bytes
 * A packet is cut every `piece_size` bytes. The check covers all that follows it.
 */
#ifndef FASTCDC_DATAGRAM_H
#define FASTCDC_DATAGRAM_H

#include <stddef.h>
#include <stdint.h>

enum { DATAGRAM_HEADER = 16, PIECE_HEADER = 14, MAX_DATAGRAM = 9000, DATAGRAM_BATCH = 32, MAX_SOCKETS = 24 };
/* What one read takes: so many messages, each a datagram or a train of them. */
enum { RECEIVE_BATCH = 16, MAX_MESSAGE = 1 << 16 };

typedef struct {
    uint64_t secret; /* seeds every check; it travels only over MPI */
    uint32_t job;
    uint16_t rank;
    uint16_t piece_size;
} datagram_format;

/* Guards against accidents, not against an attacker. */
uint64_t datagram_hash(uint64_t seed, const uint8_t *bytes, size_t size);

/* Other threads change a pacer while the sender uses it. */
typedef struct {
    double rate;    /* bytes per second on the wire */
    int64_t owed;   /* wire bytes that went another way, not yet waited for */
    int stopped;
    double free_at; /* the sender's own: when all that it has sent has had its time */
    int no_trains;  /* the sender's own too */
} datagram_pacer;

void pacer_set_rate(datagram_pacer *pacer, double rate);
void pacer_charge(datagram_pacer *pacer, int64_t bytes);
void pacer_stop(datagram_pacer *pacer);

/* Pieces to send, as columns. Neighbours with one destination share a datagram if they fit. */
typedef struct {
    size_t count;
    const uint8_t *outbox;
    const int64_t *offsets, *sizes, *groups, *numbers;
    const int64_t *destinations; /* IPv4 address << 16 | port */
} datagram_pieces;

/* Returns the datagrams sent, or minus the errno. */
int64_t datagram_send(int socket, const datagram_format *format, datagram_pacer *pacer, uint16_t round,
                      const datagram_pieces *pieces);

/* Where one round's pieces go. Tables have a row for each group and a column for each member. */
typedef struct datagram_round {
    struct datagram_round *next;
    uint16_t number;
    uint8_t *inbox;
    const int64_t *offsets, *wanted;
    const int64_t *first_piece; /* index into `arrived` */
    uint8_t *arrived;
} datagram_round;

typedef struct {
    datagram_format format;
    size_t groups, width, ranks;
    const int64_t *sorted_groups, *rows; /* group names, ascending, and the row of each */
    const int64_t *members;
    datagram_round *rounds;
    /* By sender: the time that datagrams took, plus the difference of the clocks. */
    int64_t *least_delays, *latest_delays;
    int64_t foreign, damaged;
} datagram_sink;

/* Takes any bytes at all. `now` is the time of arrival in microseconds. */
void datagram_accept(datagram_sink *sink, const uint8_t *datagram, size_t size, uint32_t now);

/* Lets the kernel hand over several datagrams as one message, where it can. */
void datagram_allow_trains(int socket);

/* Accepts what waits in the sockets; returns the datagrams read. `space` holds RECEIVE_BATCH * MAX_MESSAGE bytes. */
int datagram_drain(datagram_sink *sink, const int *sockets, int count, uint8_t *space);

/* Waits up to `seconds` for a datagram, then `linger` more, so that a batch can gather. */
void datagram_await(const int *sockets, int count, double seconds, double linger);

#endif
