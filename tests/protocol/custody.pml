/* The epochs of one folder, as protocol/custody has them. test_model.py checks it exhaustively.
 *
 * Three hosts copy, take, open and close the folder in any order, and one of them may lose its disk. A Take may arrive
 * however late. Word of a grant may be lost, or come at any later time and any number of times. The registry may begin a
 * second lineage at the third, at any moment, as it would in a cut. Each WITHOUT_ leaves one rule out.
 */

#define HOSTS 3
#define LAST 5      /* the highest epoch number */
#define NOBODY 3
#define TORN 255
#define AT(lineage, number) ((lineage) * (LAST + 1) + (number))

/* A host's stored row, for the one lineage that it has. */
byte lineage[HOSTS], number[HOSTS], whole[HOSTS];
bool holds[HOSTS], open[HOSTS];

byte files[HOSTS];                  /* how many writes they have */
byte source[HOSTS] = NOBODY;        /* of the copy that is under way, */
byte copying[HOSTS];                /* and its epoch's number */
byte take[HOSTS];                   /* the epoch that the host's last Take names */
byte granted[2 * (LAST + 1)] = NOBODY;

/* What the invariants are stated over. */
byte writes[2];
bool opened[2 * (LAST + 1)];
byte writers[2];

bool lost_a_disk, restored;

inline become_holder(at) {
    lineage[me] = at / (LAST + 1); number[me] = at % (LAST + 1); whole[me] = number[me]; holds[me] = true
}

inline copy_from(other) {
    other != me && holds[other] && !open[other] && !holds[me] && !open[me] && source[me] == NOBODY &&
        AT(lineage[other], number[other]) >= AT(lineage[me], number[me]) ->
    lineage[me] = lineage[other]; number[me] = number[other]; whole[me] = 0; files[me] = TORN;
    source[me] = other; copying[me] = number[other]
}

inline give_to(other) {
    other != me && holds[me] && !open[me] && number[me] < LAST - lineage[me] && take[other] == AT(lineage[me], number[me]) ->
    number[me]++; holds[me] = false; granted[AT(lineage[me], number[me])] = other
}

inline hear_of(at) {
#ifdef WITHOUT_A_WHOLE_COPY
    granted[at] == me && !open[me] && source[me] == NOBODY && at > AT(lineage[me], number[me]) ->
#else
    granted[at] == me && !open[me] && whole[me] && whole[me] == number[me] && at == AT(lineage[me], number[me]) + 1 ->
#endif
    become_holder(at)
}

proctype host(byte me) {
end:
    do
    :: d_step { holds[me] && !open[me] && number[me] < LAST - lineage[me] && writes[lineage[me]] < LAST ->
#ifndef WITHOUT_RAISING_AT_AN_OPENING
        number[me]++;
        assert(!opened[AT(lineage[me], number[me])]);
        opened[AT(lineage[me], number[me])] = true;
#endif
        assert(writers[lineage[me]] == 0);
        assert(files[me] == writes[lineage[me]]);
        open[me] = true; whole[me] = 0; writers[lineage[me]]++;
        writes[lineage[me]]++; files[me]++
    }
    :: d_step { open[me] -> open[me] = false; whole[me] = number[me]; writers[lineage[me]]-- }

    :: d_step { copy_from(0) }
    :: d_step { copy_from(1) }
    :: d_step { copy_from(2) }
    :: d_step { source[me] != NOBODY ->
        if
#ifdef WITHOUT_CHECKING_THE_SOURCE
        :: lineage[source[me]] == lineage[me] ->
#else
        :: lineage[source[me]] == lineage[me] && whole[source[me]] == copying[me] ->
#endif
            files[me] = files[source[me]]; whole[me] = copying[me]; take[me] = AT(lineage[me], copying[me])
        :: else
        fi;
        source[me] = NOBODY; copying[me] = 0
    }

    :: d_step { give_to(0) }
    :: d_step { give_to(1) }
    :: d_step { give_to(2) }
    :: d_step { hear_of(2) }
    :: d_step { hear_of(3) }
    :: d_step { hear_of(4) }
    :: d_step { hear_of(5) }
    :: d_step { hear_of(8) }
    :: d_step { hear_of(9) }
    :: d_step { hear_of(10) }

    :: d_step { me == 1 && !lost_a_disk ->
        lost_a_disk = true; writers[lineage[me]] = writers[lineage[me]] - open[me];
        lineage[me] = 0; number[me] = 0; whole[me] = 0; holds[me] = false; open[me] = false; files[me] = 0;
        source[me] = NOBODY; copying[me] = 0
    }
    :: d_step { me == 2 && !restored && !holds[me] && source[me] == NOBODY ->
        restored = true; files[me] = 0;
#ifdef WITHOUT_A_NEW_LINEAGE
        files[me] = writes[0]; become_holder(AT(0, 2))
#else
        become_holder(AT(1, 1))
#endif
    }
    od
}

init {
    atomic {
        number[0] = 1; whole[0] = 1; holds[0] = true;
        run host(0); run host(1); run host(2)
    }
}
