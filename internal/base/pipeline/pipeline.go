// Package pipeline runs a bounded amount of work in parallel. A [Queue] takes up the results in order.
package pipeline

// Queue is a bounded window of running jobs. One goroutine drives it.
type Queue struct {
	depth int
	jobs  []job
}

type job struct {
	result chan error
	then   func() error
}

// New returns a queue in which at most depth jobs are unfinished.
func New(depth int) *Queue { return &Queue{depth: depth} }

// Add starts work in another goroutine. If it succeeds, a later call of the queue runs
// then, after that of every earlier job. The error is that of an earlier job.
func (q *Queue) Add(work, then func() error) error {
	if err := q.drainTo(q.depth - 1); err != nil {
		return err
	}
	result := make(chan error, 1)
	go func() { result <- work() }()
	q.jobs = append(q.jobs, job{result, then})
	return nil
}

// AddDone is Add for work that the caller has done itself. It may call then at once.
func (q *Queue) AddDone(then func() error) error {
	if len(q.jobs) == 0 {
		return then()
	}
	if err := q.drainTo(q.depth - 1); err != nil {
		return err
	}
	result := make(chan error, 1)
	result <- nil
	q.jobs = append(q.jobs, job{result, then})
	return nil
}

// Poll completes the jobs that it need not wait for.
func (q *Queue) Poll() (err error) {
	for err == nil && len(q.jobs) > 0 && len(q.jobs[0].result) > 0 {
		err = q.drainTo(len(q.jobs) - 1)
	}
	return err
}

// Finish completes the jobs, up to the first that fails.
func (q *Queue) Finish() error { return q.drainTo(0) }

// Abandon waits for running work and drops its results. Defer it.
func (q *Queue) Abandon() {
	for _, j := range q.jobs {
		<-j.result // The caller already has an error, or there are no jobs.
	}
	q.jobs = nil
}

func (q *Queue) drainTo(length int) error {
	for len(q.jobs) > length {
		oldest := q.jobs[0]
		q.jobs[0], q.jobs = job{}, q.jobs[1:]
		if err := <-oldest.result; err != nil {
			return err
		}
		if err := oldest.then(); err != nil {
			return err
		}
	}
	return nil
}
