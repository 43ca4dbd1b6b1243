#!/usr/bin/env bash
# What an admin does with the packages, under a real systemd. boot.sh runs it in a container.
set -euo pipefail
[ "$0" = /test/scenes.sh ] || { echo "run boot.sh" && exit 2; }

sender=freshet-sender@out.service
receiver=freshet-receiver@in.service
outbox=/var/lib/freshet/out/outbox
inbox=/var/lib/freshet/in/inbox

# Seconds. It only bounds a failure.
patience=60

# eventually COMMAND...
eventually() {
    local deadline=$((SECONDS + patience))
    until "$@"; do
        [ $SECONDS -lt $deadline ] || { echo "not within $patience s: $*" && return 1; }
        sleep 0.1
    done
}

fails() {
    ! "$@"
}

as_nobody() {
    setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"
}

property() {
    systemctl show --value -p "$2" "$1"
}

# logged UNIT PRIORITY PATTERN
logged() {
    [ -n "$(journalctl -q -u "$1" -p "$2" -g "$3")" ]
}

# has_entry FIELD=VALUE...
has_entry() {
    [ -n "$(journalctl -q "$@")" ]
}

says() {
    [[ $(property "$1" StatusText) == *"$2"* ]]
}

restarted() {
    [ "$(property "$1" MainPID)" != "$2" ] && systemctl -q is-active "$1"
}

bytes_sent() {
    awk '$1 == "lo:" { print $10 }' /proc/net/dev
}

has_sent() {
    [ "$(bytes_sent)" -ge "$1" ]
}

set_rate() {
    sed -i "s/^#\?rate = .*/rate = \"$1\";/" /etc/freshet/out.conf
    systemctl reload $sender
}

# drop NAME SIZE
drop() {
    head -c "$2" /dev/urandom >"/test/$1"
    cp "/test/$1" $outbox
}

# Returns when a quarter of a megabyte has gone, at a rate that needs over two minutes for the rest.
drop_and_let_start() {
    local before
    set_rate 2M
    before=$(bytes_sent)
    drop "$1" 32M
    eventually has_sent $((before + 250000))
    [ ! -e "$inbox/$1" ]
}

arrives() {
    eventually cmp -s "/test/$1" "$inbox/$1"
}

installing_starts_nothing() {
    dpkg -i /test/*.deb
    id freshet
    [ -z "$(systemctl list-units --no-legend --all 'freshet*')" ]
    [ -z "$(find /etc/systemd -name 'freshet*')" ]
    [ "$(pkg-config --modversion freshet)" = "$(freshet --version | cut -d ' ' -f 2)" ]
    [ "$(dpkg-query -W -f "\${Version}" freshet)" = "$(pkg-config --modversion freshet)" ]
}

the_units_are_sound_and_hardened() {
    systemd-analyze verify $sender $receiver 2>&1 | diff /dev/null -
    for unit in $sender $receiver; do
        systemd-analyze security --offline=true --threshold=15 "$unit" | tail -n 1
    done
}

the_examples_start_with_keys_that_only_root_can_read() {
    cd /etc/freshet
    freshet keygen signing out.signing.key
    freshet keygen group out.group.key
    mv out.signing.key.pub sender.pub
    cp -p out.group.key in.group.key
    sed -E 's/^#(sign|key) /\1 /' /usr/share/doc/freshet/examples/sender.conf >out.conf
    sed -E 's/^#(trust|key) /\1 /' /usr/share/doc/freshet/examples/receiver.conf >in.conf
    printf 'interface = "lo";\nmtu = 1500;\nexpect = 1;\n' >>out.conf
    printf 'interface = "lo";\n' >>in.conf
    systemctl start $receiver $sender
    [ "$(stat -c %U "/proc/$(property $receiver MainPID)/")" = freshet ]
    fails logged 'freshet-*' warning 'group\.key|signing\.key'
}

a_dropped_file_arrives_and_others_can_read_it() {
    drop first 100K
    arrives first
    as_nobody cmp /test/first $inbox/first
    eventually says $receiver '1 file'
    eventually says $sender '1 of 1 receiver up to date'
}

the_journal_has_fields_that_no_name_can_forge() {
    local name=$'odd\nPRIORITY=0'
    drop "$name" 1K
    eventually has_entry _SYSTEMD_UNIT=$receiver SYSLOG_IDENTIFIER=freshet PRIORITY=6 \
        FRESHET_FILE=first 'MESSAGE=first: received, 102400 bytes'
    eventually has_entry "FRESHET_FILE=$name" 'MESSAGE=odd\x0aPRIORITY=0: received, 1024 bytes'
    fails has_entry PRIORITY=0

    install -m 600 /test/first /test/secret
    mv /test/secret $outbox
    eventually has_entry _SYSTEMD_UNIT=$sender PRIORITY=3 FRESHET_FILE=outbox/secret
    rm $outbox/secret
}

a_hook_and_the_spool_have_room_for_temporary_files() {
    echo "exec = ['sh', '-c', 'mv \$(mktemp) hooked'];" >>/etc/freshet/in.conf
    echo 'gzip = true;' >>/etc/freshet/out.conf
    systemctl restart $sender $receiver
    seq 100000 >/test/text
    cp /test/text $outbox
    arrives text
    eventually test -e /var/lib/freshet/in/hooked
    fails logged $sender warning 'temporary file'
    sed -i '$d' /etc/freshet/{in,out}.conf
    systemctl restart $sender $receiver
}

a_restart_neither_loses_nor_repeats_a_running_hook() {
    local calls=/var/lib/freshet/in/calls
    echo "exec = ['sh', '-c', 'echo began >>calls; sleep 1; echo ended >>calls'];" >>/etc/freshet/in.conf
    systemctl restart $receiver
    drop slow 1K
    eventually test -e $calls
    systemctl restart $receiver
    systemctl stop $receiver
    printf 'began\nended\n' | cmp - $calls
    sed -i '$d' /etc/freshet/in.conf
    systemctl start $receiver
}

directories_that_are_shared_with_a_group_stay_so() {
    find $inbox $outbox -type d -exec chgrp users {} + -exec chmod g+rwxs {} +
    systemctl restart $sender $receiver
    drop shared 1K
    arrives shared
    [ "$(stat -c %a:%G $inbox $outbox | uniq)" = 2775:users ]
    [ "$(stat -c %G $inbox/shared)" = users ]
}

status_answers_root_but_not_others() {
    freshet status in | grep 'receiver 239.255.1.1:3400'
    freshet status out --json | grep -o '"role": *"sender"'
    fails as_nobody freshet status in
}

a_reload_changes_the_rate_in_mid_transfer() {
    local pid
    pid=$(property $sender MainPID)
    drop_and_let_start reloaded
    set_rate 200M
    arrives reloaded
    [ "$(property $sender MainPID)" = "$pid" ]
}

a_reload_of_a_bad_file_names_the_line_and_changes_nothing() {
    set_rate 200MB
    eventually logged $sender err 'out\.conf:[0-9]+: rate'
    drop despite 100K
    arrives despite
    set_rate 200M
}

a_reload_names_what_cannot_change() {
    echo 'ttl = 2;' >>/etc/freshet/out.conf
    systemctl reload $sender
    eventually logged $sender warning '\bttl\b'
}

a_killed_receiver_is_restarted_and_finishes() {
    local pid
    pid=$(property $receiver MainPID)
    drop_and_let_start killed
    kill -KILL "$pid"
    eventually restarted $receiver "$pid"
    set_rate 200M
    arrives killed
}

a_stopped_process_trips_the_watchdog_and_an_idle_one_does_not() {
    local unit
    local -A pids
    mkdir /etc/systemd/system/freshet-.service.d
    printf '[Service]\nWatchdogSec=8\nLimitCORE=0\n' >/etc/systemd/system/freshet-.service.d/fast.conf
    systemctl daemon-reload
    rm -f $outbox/{reloaded,killed} # or later scenes would wait while they are sent again
    systemctl restart $sender $receiver
    sleep 10
    fails logged 'freshet-*' err 'Watchdog timeout'
    for unit in $sender $receiver; do
        pids[$unit]=$(property "$unit" MainPID)
        kill -STOP "${pids[$unit]}"
    done
    for unit in $sender $receiver; do
        eventually restarted "$unit" "${pids[$unit]}"
        eventually logged "$unit" err 'Watchdog timeout'
    done
}

a_directory_under_srv_needs_only_its_owner_set() {
    inbox=/srv/images
    install -d -o freshet -g freshet $inbox
    sed -i "s|^directory = .*|directory = \"$inbox\";|" /etc/freshet/in.conf
    systemctl restart $receiver
    drop elsewhere 100K
    arrives elsewhere
}

a_directory_that_would_vanish_with_the_service_is_refused() {
    local directory
    for directory in /tmp/in /var/tmp/in; do
        printf 'address = "127.0.0.1:3401";\ndirectory = "%s";\n' $directory >/etc/freshet/tmp.conf
        fails systemctl restart freshet-receiver@tmp
        eventually logged freshet-receiver@tmp err "^$directory: .*Read-only"
    done
    systemctl stop freshet-receiver@tmp
}

stopping_in_mid_transfer_does_not_wait_and_is_no_failure() {
    drop_and_let_start stopped
    timeout $patience systemctl stop $sender $receiver
    [ "$(property $sender Result) $(property $receiver Result)" = 'success success' ]
}

a_bad_configuration_is_not_retried() {
    echo 'adress = "239.255.1.1:3400";' >/etc/freshet/bad.conf
    fails systemctl start freshet-receiver@bad
    eventually systemctl -q is-failed freshet-receiver@bad
    eventually logged freshet-receiver@bad err 'bad\.conf:1: .*did you mean "address"'
}

removing_the_package_stops_the_services_and_purging_keeps_the_files() {
    systemctl enable --now $receiver
    dpkg -r freshet
    fails systemctl -q is-active $receiver
    dpkg -P freshet
    [ -z "$(find /etc/systemd -name 'freshet-*@*')" ]
    cmp /test/first $inbox/first
    [ -e /etc/freshet/out.signing.key ]
}

scenes=(
    installing_starts_nothing
    the_units_are_sound_and_hardened
    the_examples_start_with_keys_that_only_root_can_read
    a_dropped_file_arrives_and_others_can_read_it
    the_journal_has_fields_that_no_name_can_forge
    a_hook_and_the_spool_have_room_for_temporary_files
    a_restart_neither_loses_nor_repeats_a_running_hook
    directories_that_are_shared_with_a_group_stay_so
    status_answers_root_but_not_others
    a_reload_changes_the_rate_in_mid_transfer
    a_reload_of_a_bad_file_names_the_line_and_changes_nothing
    a_reload_names_what_cannot_change
    a_killed_receiver_is_restarted_and_finishes
    a_stopped_process_trips_the_watchdog_and_an_idle_one_does_not
    a_directory_under_srv_needs_only_its_owner_set
    a_directory_that_would_vanish_with_the_service_is_refused
    stopping_in_mid_transfer_does_not_wait_and_is_no_failure
    a_bad_configuration_is_not_retried
    removing_the_package_stops_the_services_and_purging_keeps_the_files
)

# A scene that fails leaves the others their chance.
failed=0
set +e -E
for scene in "${scenes[@]}"; do
    echo "== ${scene//_/ }"
    (
        trap 'echo "FAILED in line $LINENO: $BASH_COMMAND"' ERR
        set -e
        "$scene"
    )
    failed=$((failed + $?))
done
[ $failed -eq 0 ] || { journalctl --no-pager -n 200 -u 'freshet-*' && exit 1; }
echo 'all scenes passed'
