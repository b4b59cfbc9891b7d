/* The directory and the handover, for one id, as protocol/attachment/ and protocol/directory/ have them. test_model.py
 * checks every interleaving.
 *
 *          0            Calls with the versions 1 to CALLS are made in any order, at any time, each at any PoA. So a
 *         / \           call may be stale, or overlap any other. Each makes an attachment, whose number here stands for
 *        1   4          its incarnation. Links deliver in order. A service is hosted at the root or at its PoA.
 *       / \
 *      2   3            -DCUT     Any one link goes down once, loses what it carried, and comes back.
 *                       -DSPLIT   The tree starts in three parts, which join in any order. No fork may need a timer.
 *                       -DREPEAT  Any call is made once more, and word of a new copy takes time to reach its PoA.
 *
 * Each -DWITHOUT_... takes away one rule, so that the test can show the race that it prevents.
 */

#ifndef CALLS
#define CALLS 3
#endif
#define NODES 5
#define ROOT 0
#define NOBODY 0
#define AGAIN (CALLS + 1) /* the attachment that the repeated call makes */
#define parent(n) (n == 2 || n == 3 -> 1 : 0)
#define is_poa(n) (n >= 2)
#define within(poa, n) (n == ROOT || poa == n || parent(poa) == n)
#define toward(poa, n) (parent(poa) == n -> poa : 1)
#define flag(n) (1 << (n))
#define lowest(bits) (bits & 2 -> 1 : (bits & 4 -> 2 : (bits & 8 -> 3 : 4)))

mtype = { CLAIM, HANDOVER, UNKNOWN, SUPERSEDED, MISSED, PRESENT, GONE, CHALLENGE, PLACED };

/* Its kind, the attachment that it is for, and the old attachment or a kept copy. The last is `settled` in a claim, and
 * `still_listed` in a handover. */
chan upward[NODES] = [7] of { mtype, byte, byte, bit };
chan downward[NODES] = [7] of { mtype, byte, byte, bit };

byte called_at[CALLS + 2]; /* the PoA of each attachment */
byte repeated;             /* the version that has been called for again */
byte ways[NODES];          /* the directory: a bit for each child that leads to a record */
bit challenged[NODES];     /* its fork has been challenged, or a challenge has passed */
byte record[NODES];        /* each PoA's attachment */
bit claiming[NODES];
bit claim_open[NODES];     /* it has settled, and has claimed again */
bit hosted_high[NODES];
byte deferred[NODES];      /* a bit for each attachment whose claim waits for this one to settle; bit 0 is a challenge */
byte copies;               /* a bit for each attachment that the root hosts */
byte cut;                  /* a bit for each child whose link is down */
bit was_cut;
hidden byte hop, above;

#define version(attachment) (attachment == AGAIN -> repeated : attachment)
#define is_top(n) (n == ROOT || cut & flag(n))
#define forked(n) (ways[n] & (ways[n] - 1))

#ifndef WITHOUT_INCARNATIONS
#define is_for(attachment, poa) (record[poa] == attachment)
#else
#define is_for(attachment, poa) (version(record[poa]) == version(attachment))
#endif

inline send_up(from, kind_, who_, copy_, mark_) {
    if :: !is_top(from) -> upward[from] ! kind_, who_, copy_, mark_ :: else fi
}

inline send_down(child_, kind_, who_, copy_, mark_) {
    if :: !(cut & flag(child_)) -> downward[child_] ! kind_, who_, copy_, mark_ :: else fi
}

/* One hop toward that attachment's PoA. */
inline answer(from_, kind__, who__, copy__) {
    if
    :: within(called_at[who__], from_) -> hop = toward(called_at[who__], from_); send_down(hop, kind__, who__, copy__, 0)
    :: else -> send_up(from_, kind__, who__, copy__, 0)
    fi
}

/* seeking.py */
inline settle(settler) {
    claiming[settler] = 0;
    if
    :: hosted_high[settler]
    :: !hosted_high[settler] -> skip
    :: !hosted_high[settler] -> copies = copies | flag(record[settler]);
#ifdef REPEAT
        answer(ROOT, PLACED, record[settler], 0)
#else
        hosted_high[settler] = 1
#endif
    fi
}

inline claim(claimer) {
    if
    :: is_top(claimer) && claiming[claimer] -> settle(claimer)
    :: else -> claim_open[claimer] = !claiming[claimer]; send_up(claimer, CLAIM, record[claimer], 0, claim_open[claimer])
    fi
}

inline drop(leaver) {
    record[leaver] = NOBODY; claiming[leaver] = 0; claim_open[leaver] = 0; hosted_high[leaver] = 0
}

/* precedence.py and departures.py */
inline rule(old, claimant, settled_) {
    if
    :: record[old] == NOBODY -> answer(old, MISSED, claimant, 0)
#ifndef WITHOUT_REFUSING
#define OUTRANKED (version(record[old]) < version(claimant))
#else
#define OUTRANKED true
#endif
#ifndef WITHOUT_DEFERRING
#define DEFERS (claiming[old] && (OUTRANKED || settled_))
#else
#define DEFERS false
#endif
    :: record[old] != NOBODY && DEFERS -> deferred[old] = deferred[old] | flag(claimant)
    :: record[old] != NOBODY && !DEFERS && !OUTRANKED -> answer(old, SUPERSEDED, claimant, 0)
    :: else ->
#ifdef REPEAT
        copy = record[old]; /* the root may hold a copy of which the PoA has yet to hear */
#else
        copy = hosted_high[old] * record[old];
#endif
        send_up(old, HANDOVER, claimant, copy, 0); drop(old)
    fi
}

/* updates.py */
inline challenge(fork) {
#ifndef WITHOUT_CHALLENGES
    hop = lowest(ways[fork]); send_down(hop, CHALLENGE, 0, 0, 0);
#endif
    challenged[fork] = 1
}

inline remove_way(keeper_, way_) {
    ways[keeper_] = ways[keeper_] & ~flag(way_);
    if
#ifndef WITHOUT_LISTING_AGAIN
    :: challenged[keeper_] && ways[keeper_] && !forked(keeper_) -> challenged[keeper_] = 0; send_up(keeper_, PRESENT, 0, 0, 0)
#endif
    :: else
    fi
}

inline unlist(keeper, way) {
    if
    :: ways[keeper] == flag(way) -> ways[keeper] = 0; send_up(keeper, GONE, 0, 0, 0)
    :: else -> remove_way(keeper, way)
    fi
}

/* claims.py and handover.py */
inline from_child(here, child) {
    if
    :: kind == CLAIM ->
        ways[here] = ways[here] | flag(child);
        if
        :: ways[here] != flag(child) -> hop = lowest((ways[here] & ~flag(child))); send_down(hop, CLAIM, who, 0, mark)
        :: ways[here] == flag(child) && is_top(here) -> send_down(child, UNKNOWN, who, 0, 0)
        :: else -> send_up(here, CLAIM, who, 0, mark)
        fi
    :: kind == HANDOVER ->
        if
        :: !mark && !within(called_at[who], child) && within(called_at[who], here) -> unlist(here, child)
        :: !mark && !within(called_at[who], here) -> remove_way(here, child); mark = (ways[here] != 0)
        :: else
        fi;
        if
        :: here == ROOT && copies & flag(copy) ->
            copies = copies & ~flag(copy) | flag(who); answer(here, HANDOVER, who, who)
        :: !is_top(here) && (copy || !within(called_at[who], here)) -> send_up(here, HANDOVER, who, copy, mark)
        :: else -> answer(here, HANDOVER, who, 0)
        fi
    :: kind == PRESENT ->
        ways[here] = ways[here] | flag(child);
        if :: forked(here) -> challenge(here) :: else -> send_up(here, PRESENT, 0, 0, 0) fi
    :: kind == GONE -> unlist(here, child)
    :: else -> answer(here, kind, who, 0)
    fi
}

inline from_parent(middle) {
    if
    :: (kind == CLAIM || kind == CHALLENGE) && ways[middle] ->
        challenged[middle] = challenged[middle] || kind == CHALLENGE;
        hop = lowest(ways[middle]); send_down(hop, kind, who, 0, mark)
    :: kind == CLAIM && !ways[middle] -> answer(middle, MISSED, who, 0)
    :: kind == CHALLENGE && !ways[middle]
    :: else -> answer(middle, kind, who, copy)
    fi
}

/* arrivals.py */
inline on_challenge(poa_) {
    if
    :: record[poa_] == NOBODY
#ifndef WITHOUT_KEEPING_CHALLENGES
    :: claiming[poa_] -> deferred[poa_] = deferred[poa_] | 1
#else
    :: claiming[poa_]
#endif
    :: else -> claim(poa_)
    fi
}

inline at_poa(new) {
    claim_open[new] = claim_open[new] && !(kind != CLAIM && kind != PLACED && who && is_for(who, new));
    if
    :: kind == CLAIM -> rule(new, who, mark)
    :: kind == CHALLENGE -> on_challenge(new)
    :: kind == SUPERSEDED && is_for(who, new) -> copies = copies & ~flag(record[new]); drop(new); send_up(new, GONE, 0, 0, 0)
    :: kind == HANDOVER && is_for(who, new) -> hosted_high[new] = hosted_high[new] || copy; settle(new)
    :: kind == UNKNOWN && is_for(who, new) && claiming[new] -> settle(new)
    :: kind == MISSED && is_for(who, new) ->
#ifndef WITHOUT_CLAIMING_AGAIN
        claim(new)
#else
        settle(new)
#endif
    :: kind == PLACED && is_for(who, new) -> assert(copies & flag(who)); hosted_high[new] = 1 /* never a freed copy */
    :: kind == PLACED && !is_for(who, new) -> copies = copies & ~flag(who)
    :: else
    fi
}

/* handler.py */
inline call(poa) {
    called_at[who] = poa;
    if
    :: record[poa] == NOBODY -> record[poa] = who; claiming[poa] = 1; claim(poa)
    :: record[poa] != NOBODY && version(record[poa]) >= version(who)
    :: else ->
        if :: hosted_high[poa] -> copies = copies & ~flag(record[poa]) | flag(who) :: else fi;
        record[poa] = who;
        deferred[poa] = claim_open[poa]; claim_open[poa] = 0 /* transitions.py: the answer would match no record */
    fi
}

#define settled(n) (record[n] != NOBODY && !claiming[n])
#define listed_truly(n) (((ways[parent(n)] >> n) & 1) == (record[n] != NOBODY || ways[n] != 0))
#define takes_calls(n) (is_poa(n) && !claiming[n] && !deferred[n])

/* Each step is one datacenter handling one event. */
inline done() {
    assert(was_cut || settled(2) + settled(3) + settled(4) <= 1); /* no two callers are told yes at once */
    kind = 0; who = 0; copy = 0; mark = 0
}

proctype link(byte n) {
    mtype kind; byte who, copy; bit mark;
end:
    do
    :: atomic { upward[n] ? kind, who, copy, mark -> above = parent(n); from_child(above, n); done() }
    :: atomic {
        downward[n] ? kind, who, copy, mark ->
        if :: is_poa(n) -> at_poa(n) :: else -> from_parent(n) fi;
        done()
    }
    :: atomic {
        deferred[n] > 1 && !claiming[n] -> /* what it waited for has settled or gone */
        who = lowest(deferred[n]); deferred[n] = deferred[n] & ~flag(who); rule(n, who, 0); done()
    }
    :: atomic { deferred[n] & 1 && !claiming[n] -> deferred[n] = deferred[n] & ~1; on_challenge(n); done() }
    :: atomic { takes_calls(n) && !called_at[1] -> who = 1; call(n); done() }
    :: atomic { takes_calls(n) && !called_at[2] -> who = 2; call(n); done() }
#if CALLS > 2
    :: atomic { takes_calls(n) && !called_at[3] -> who = 3; call(n); done() }
#endif
#if CALLS > 3
    :: atomic { takes_calls(n) && !called_at[4] -> who = 4; call(n); done() }
#endif
#ifdef REPEAT
    :: atomic { takes_calls(n) && !repeated && called_at[1] == n -> repeated = 1; who = AGAIN; call(n); done() }
    :: atomic { takes_calls(n) && !repeated && called_at[2] == n -> repeated = 2; who = AGAIN; call(n); done() }
#endif
#ifdef CUT
    :: atomic {
        !was_cut ->
        was_cut = 1; cut = flag(n);
        do :: upward[n] ? _, _, _, _ :: downward[n] ? _, _, _, _ :: empty(upward[n]) && empty(downward[n]) -> break od;
        above = parent(n); unlist(above, n)
    }
#endif
    :: atomic {
        cut & flag(n) -> cut = cut & ~flag(n);
        if :: record[n] != NOBODY || ways[n] -> upward[n] ! PRESENT, 0, 0, 0 :: else fi
    }
    od
}

/* Timers fire only once nothing else can happen. When none is left to fire, the promise must hold. */
init {
    byte n;
    atomic {
#ifdef SPLIT
        was_cut = 1; cut = flag(2) | flag(4);
#endif
        run link(1); run link(2); run link(3); run link(4)
    };
    do
    :: atomic {
        timeout ->
        if
#ifdef CUT
        :: was_cut && claiming[2] -> settle(2)
        :: was_cut && claiming[3] -> settle(3)
        :: was_cut && claiming[4] -> settle(4)
#ifndef WITHOUT_CHALLENGES
        :: was_cut && forked(0) && !(claiming[2] || claiming[3] || claiming[4]) -> challenge(0)
        :: was_cut && forked(1) && !(claiming[2] || claiming[3] || claiming[4]) -> challenge(1)
#endif
#endif
        :: else -> break
        fi
    }
    od;
    n = called_at[CALLS];
    assert(settled(n) && record[2] + record[3] + record[4] == CALLS);                 /* one user, of the highest version */
    assert(listed_truly(1) && listed_truly(2) && listed_truly(3) && listed_truly(4)); /* the directory is exact */
    assert(was_cut || copies == hosted_high[n] * flag(CALLS))                         /* one service */
}
