// Package sched holds packets and decides which one leaves next. It takes the time as an argument,
// does no I/O and is not safe for concurrent use. docs/how-it-works.md explains it without the code.
//
// A Scheduler has a tin for each DiffServ priority, and a tin has a queue for each flow. The tin passes
// each packet by these mechanisms, which own their state and know nothing of the tin:
//
//	flowTable  which queue a packet joins
//	watchlist  which flows send enough to matter
//	sender     which of those are streams, by their connections' records: calls and games
//	ramp       a flow's weight, by its age (Confucius)
//	hosts      a flow's share, by its weight and its hosts' load (CAKE)
//	turns      whose turn it is, by those shares (deficit round robin)
//	house      whether another device's call goes ahead of that turn; it has a guard
//	limiters   whether its device's own rate lets it take that turn now
//	reserves   whether a stream of the same device takes that turn; each has a guard
//	classes    whether an older packet of the same class does
//	aqm        whether the packet is dropped or marked; each flow has a cobalt
package sched
