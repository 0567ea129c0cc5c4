package tunnel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"confucius-gw/shaper"
)

// TablePrefix starts the name of the nftables table, which ends with the WAN's.
const TablePrefix = "cgw_"

const (
	tableOwner    = 2  // NFT_TABLE_F_OWNER
	netdevEgress  = 1  // NF_NETDEV_EGRESS
	markDatatype  = 19 // how the nft program shows a key
	counterObject = 1  // NFT_OBJECT_COUNTER

	// outermost is a priority outside the firewall's own netdev chains, and one that nobody would share: among equals the order is not defined.
	outermost = 99_317

	// patience is how long after its last heartbeat a direction is bypassed.
	patience = time.Second
)

// side names a direction's heartbeat set.
type side string

const (
	downloadSide side = "download"
	uploadSide   side = "upload"
)

// counter names one of the table's counters.
type counter string

const (
	returned  counter = "returned" // the download that the program has put back
	multicast counter = "multicast"
	acks      counter = "acks"
)

func bypassed(s side) counter { return counter(s) }
func spared(s side) counter   { return counter("spared_" + s) }

// chain names one of the table's chains. None is on a device of ours, as then a saved ruleset would not load without that device.
type chain string

const (
	wanIn      chain = "wan_in"
	wanOut     chain = "wan_out"
	heartbeats chain = "heartbeats"
)

// table is our nftables table. The kernel deletes it when the socket closes, and lets no other
// socket change it, not even by `flush ruleset`. The messages are built here because
// google/nftables has neither that flag nor the fwd expression.
type table struct {
	name string
	conn *netlink.Conn

	counters *netlink.Conn // apart, so that a reading never meets a transaction
}

func createTable(wan, beatsOn string) (*table, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, fmt.Errorf("no nftables (%w): run `modprobe nf_tables`, or use a kernel that has it", err)
	}
	counters, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("a socket to read counters: %w", err)
	}
	t := &table{name: TablePrefix + wan, conn: conn, counters: counters}
	// A table of this name can only be a leftover from a saved ruleset, since the devices were free.
	batch := []netlink.Message{
		t.message(unix.NFT_MSG_NEWTABLE, func(*attrs) {}),
		t.message(unix.NFT_MSG_DELTABLE, func(*attrs) {}),
		t.message(unix.NFT_MSG_NEWTABLE, func(a *attrs) { a.Uint32(unix.NFTA_TABLE_FLAGS, tableOwner) }),
		t.newChain(wanIn, wan, unix.NF_NETDEV_INGRESS, -outermost),
		t.newChain(wanOut, wan, netdevEgress, outermost),
		t.newChain(heartbeats, beatsOn, unix.NF_NETDEV_INGRESS, -outermost),
	}
	for id, s := range []side{downloadSide, uploadSide} {
		batch = append(batch, t.message(unix.NFT_MSG_NEWSET, func(a *attrs) {
			a.String(unix.NFTA_SET_NAME, string(s))
			a.Uint32(unix.NFTA_SET_ID, uint32(id+1))
			a.Uint32(unix.NFTA_SET_FLAGS, unix.NFT_SET_TIMEOUT|unix.NFT_SET_EVAL)
			a.Uint32(unix.NFTA_SET_KEY_TYPE, markDatatype)
			a.Uint32(unix.NFTA_SET_KEY_LEN, 4)
			a.Uint64(unix.NFTA_SET_TIMEOUT, uint64(patience.Milliseconds()))
		}))
	}
	for _, c := range []counter{bypassed(downloadSide), bypassed(uploadSide), spared(downloadSide), spared(uploadSide), returned, multicast, acks} {
		batch = append(batch, t.message(unix.NFT_MSG_NEWOBJ, func(a *attrs) {
			a.String(unix.NFTA_OBJ_NAME, string(c))
			a.Uint32(unix.NFTA_OBJ_TYPE, counterObject)
			nest(a, unix.NFTA_OBJ_DATA, func(a *attrs) { a.Uint64(unix.NFTA_COUNTER_PACKETS, 0) })
		}))
	}
	if err := t.commit(batch); err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func (t *table) newChain(c chain, device string, hook uint32, priority int32) netlink.Message {
	return t.message(unix.NFT_MSG_NEWCHAIN, func(a *attrs) {
		a.String(unix.NFTA_CHAIN_NAME, string(c))
		a.String(unix.NFTA_CHAIN_TYPE, "filter")
		nest(a, unix.NFTA_CHAIN_HOOK, func(a *attrs) {
			a.Uint32(unix.NFTA_HOOK_HOOKNUM, hook)
			a.Int32(unix.NFTA_HOOK_PRIORITY, priority)
			a.String(unix.NFTA_HOOK_DEV, device)
		})
	})
}

// setRules replaces every rule in one transaction, so no packet sees half of a change.
func (t *table) setRules(rules map[chain][]rule) error {
	batch := []netlink.Message{t.message(unix.NFT_MSG_DELRULE, func(*attrs) {})}
	for c, list := range rules {
		for _, r := range list {
			m := t.message(unix.NFT_MSG_NEWRULE, func(a *attrs) {
				a.String(unix.NFTA_RULE_CHAIN, string(c))
				nest(a, unix.NFTA_RULE_EXPRESSIONS, func(a *attrs) {
					for _, expression := range r {
						a.Do(netlink.Nested|unix.NFTA_LIST_ELEM, expression)
					}
				})
			})
			m.Header.Flags |= netlink.Append
			batch = append(batch, m)
		}
	}
	return t.commit(batch)
}

type attrs = netlink.AttributeEncoder

func nest(a *attrs, kind uint16, fill func(*attrs)) {
	a.Do(netlink.Nested|kind, func() ([]byte, error) { return encode(fill) })
}

func encode(fill func(*attrs)) ([]byte, error) {
	a := netlink.NewAttributeEncoder()
	a.ByteOrder = binary.BigEndian
	fill(a)
	return a.Encode()
}

func (t *table) message(kind int, fill func(*attrs)) netlink.Message {
	body, err := encode(func(a *attrs) {
		a.String(unix.NFTA_TABLE_NAME, t.name) // attribute 1 names the table in every kind of message
		fill(a)
	})
	if err != nil {
		panic(err) // only an attribute over 64 KiB fails, and ours are of fixed, small sizes
	}
	header := netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | kind), Flags: netlink.Request}
	if kind != unix.NFT_MSG_DELTABLE && kind != unix.NFT_MSG_DELRULE && kind != unix.NFT_MSG_GETOBJ {
		header.Flags |= netlink.Create
	}
	return netlink.Message{Header: header, Data: append([]byte{unix.NFPROTO_NETDEV, unix.NFNETLINK_V0, 0, 0}, body...)}
}

// commit sends a transaction. Errors come back in order, so an acknowledgement of the last message means that all went well.
func (t *table) commit(batch []netlink.Message) error {
	batch[len(batch)-1].Header.Flags |= netlink.Acknowledge
	edge := func(kind netlink.HeaderType) netlink.Message {
		return netlink.Message{
			Header: netlink.Header{Type: kind, Flags: netlink.Request},
			Data:   []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES},
		}
	}
	batch = append(append([]netlink.Message{edge(unix.NFNL_MSG_BATCH_BEGIN)}, batch...), edge(unix.NFNL_MSG_BATCH_END))
	err := errors.Join(t.conn.SetWriteBuffer(1<<20), t.conn.SetDeadline(time.Now().Add(30*time.Second)))
	if err == nil {
		_, err = t.conn.SendMessages(batch)
	}
	if err == nil {
		_, err = t.conn.Receive()
	}
	if err != nil {
		return fmt.Errorf("the kernel refused table netdev %s (%w): it needs Linux 5.19 or later with NF_TABLES_NETDEV, NETFILTER_EGRESS, "+
			"NFT_FWD_NETDEV and NFT_NUMGEN; try `modprobe -a nft_fwd_netdev nft_numgen`", t.name, err)
	}
	return nil
}

func (t *table) count(c counter) (packets uint64, size shaper.Bytes, err error) {
	question := t.message(unix.NFT_MSG_GETOBJ, func(a *attrs) {
		a.String(unix.NFTA_OBJ_NAME, string(c))
		a.Uint32(unix.NFTA_OBJ_TYPE, counterObject)
	})
	answers, err := t.counters.Execute(question)
	if err != nil || len(answers) == 0 {
		return 0, 0, err
	}
	const header = 4 // struct nfgenmsg
	answer, err := netlink.NewAttributeDecoder(answers[0].Data[header:])
	for err == nil && answer.Next() {
		if answer.Type() != unix.NFTA_OBJ_DATA {
			continue
		}
		answer.ByteOrder = binary.BigEndian
		answer.Nested(func(data *netlink.AttributeDecoder) error {
			for data.Next() {
				switch data.Type() {
				case unix.NFTA_COUNTER_PACKETS:
					packets = data.Uint64()
				case unix.NFTA_COUNTER_BYTES:
					size = shaper.Bytes(data.Uint64())
				}
			}
			return nil
		})
		err = answer.Err()
	}
	return packets, size, err
}

func (t *table) close() {
	t.conn.Close()
	t.counters.Close()
}
