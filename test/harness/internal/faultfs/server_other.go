//go:build !linux

package faultfs

import "errors"

func serve(_, _ string) error { return errors.ErrUnsupported }
