/* Election, commit and one replacement of a host, for the model checker Spin.
 *
 * Hosts 0 to M-1 are the old members. The last of them is replaced by host M. Two clients take any
 * step at any time, so that every partition, crash and takeover is among the orders tried.
 *
 * Parameters: M, QUORUM, WITNESSES (the old members that must hold the change), and the bounds
 * BALLOTS and RECORDS. With FORGETFUL, only the writer that made the change waits for witnesses.
 */

#define OLD     0
#define CHANGED 1  /* the new members, with witnesses */
#define SETTLED 2  /* the new members alone */

#define IDLE      0
#define ELECTING  1
#define SENDING   2
#define COMMITTED 3

#define bit_of(h)  (1 << (h))
#define OLD_SET    (bit_of(M) - 1)
#define STAYING    (bit_of(M - 1) - 1)
#define NEW_SET    (STAYING | bit_of(M))
#define count(s)   (((s) & 1) + ((s) >> 1 & 1) + ((s) >> 2 & 1) + ((s) >> 3 & 1) + \
                    ((s) >> 4 & 1) + ((s) >> 5 & 1))

/* Record 0 begins the log. Records are numbered as they are made, so those of one ballot are in
 * order. `history` has a bit for a record and for each before it. */
byte ballot_of[RECORDS + 1], members_of[RECORDS + 1], history[RECORDS + 1] = 1;
byte records, ballots, committed;
bool replaced;

byte claim[M + 1], last[M + 1];  /* on each host */

#define outranks(a, b) (ballot_of[a] > ballot_of[b] || (ballot_of[a] == ballot_of[b] && a > b))

/* A change holds on its client before any record carries it. */
#define members      (waiting -> CHANGED : members_of[head])
#define is_member(h) (bit_of(h) & (members == OLD -> OLD_SET : NEW_SET))
#ifdef FORGETFUL
#define needed       (members == CHANGED && mine -> WITNESSES : 0)
#else
#define needed       (members == CHANGED -> WITNESSES : 0)
#endif
#define is_quorum    (count(answered & (members == OLD -> OLD_SET : NEW_SET)) >= QUORUM && \
                      count(answered & STAYING) >= needed)

inline append(kind) {
    records++;
    ballot_of[records] = ballot;
    members_of[records] = kind;
    history[records] = history[head] | bit_of(records);
    head = records;
    waiting = waiting && members_of[head] == OLD;
    answered = 0;
    phase = SENDING
}

/* Put the claim, which deletes lower ones, and then read the end of the log. */
#define promise(h) \
    :: d_step { h <= M && phase == ELECTING && is_member(h) && claim[h % (M + 1)] < ballot -> \
        claim[h % (M + 1)] = ballot; \
        best = (outranks(last[h % (M + 1)], best) -> last[h % (M + 1)] : best); \
        answered = answered | bit_of(h) }

/* A write lands whoever has the claim. It counts only if the writer still has it. */
#define send(h) \
    :: d_step { h <= M && phase == SENDING && is_member(h) && outranks(head, last[h % (M + 1)]) -> \
        last[h % (M + 1)] = head; \
        claim[h % (M + 1)] = (claim[h % (M + 1)] > ballot -> claim[h % (M + 1)] : ballot); \
        answered = answered | (claim[h % (M + 1)] == ballot -> bit_of(h) : 0) }

active [2] proctype client() {
    byte phase = (_pid == 0 -> COMMITTED : IDLE);  /* the first begins as the writer */
    byte ballot, head, best, answered;
    bool waiting;  /* for a record to carry its change of members */
    bool mine;     /* whether this process made that change */

    end: do
    :: d_step { ballots < BALLOTS ->  /* a process starts, whatever the one before was doing */
        ballots++; ballot = ballots; best = head; answered = 0; phase = ELECTING;
        mine = mine && waiting }
    promise(0) promise(1) promise(2) promise(3) promise(4) promise(5)
    :: d_step { phase == ELECTING && is_quorum && records < RECORDS && ballot_of[best] < ballot ->
        if
        :: members_of[best] == members_of[head] -> head = best; append(members_of[best])
        :: else -> head = best; waiting = false; answered = 0; phase = IDLE  /* to start over */
        fi;
        best = 0 }
    send(0) send(1) send(2) send(3) send(4) send(5)
    :: d_step { phase == SENDING && is_quorum ->
        /* All that is ever committed lies on one history. */
        assert(history[head] & bit_of(committed) || history[committed] & bit_of(head));
        committed = (history[head] & bit_of(committed) -> head : committed);
        answered = 0; phase = COMMITTED }
    :: d_step { !replaced && phase != ELECTING ->  /* it needs no lease, or quorum */
        replaced = true; waiting = true; mine = true }
    :: d_step { phase == COMMITTED && records < RECORDS ->
        append((waiting -> CHANGED : (members_of[head] == OLD -> OLD : SETTLED))) }
    od
}
