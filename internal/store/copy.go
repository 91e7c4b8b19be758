package store

// Copier is the part of a Store that works on all its records at once.
type Copier interface{}
