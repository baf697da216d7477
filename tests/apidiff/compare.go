package main

import (
	"cmp"
	"fmt"
	"go/constant"
	"go/token"
	"go/types"
	"slices"
)

// An apiBreak is a change that can stop a program from compiling, or that changes a constant.
type apiBreak struct {
	symbol string // such as client.Client.Put
	change string
}

// A comparison walks a release's API and this tree's side by side. It pairs the module's types by where
// they appear, so a type may move to another package as long as each name that a program could write stays.
type comparison struct {
	tree *module
	// successors has the type that stands in this tree for each of the release's defined types.
	successors map[*types.TypeName]*types.Named
	// pending has the pairs whose fields and methods are yet to be compared.
	pending []typePair
	breaks  []apiBreak
	err     error
}

type typePair struct {
	symbol        string
	before, after *types.Named
}

// compare checks the objects of a release, and every type that they expose, against the tree.
func compare(documented []types.Object, tree *module) ([]apiBreak, error) {
	c := &comparison{tree: tree, successors: map[*types.TypeName]*types.Named{}}
	// Types go first, so that an internal one is reported under the name of its alias.
	var values []types.Object
	for _, object := range documented {
		if _, isType := object.(*types.TypeName); isType {
			c.compareObject(object)
		} else {
			values = append(values, object)
		}
	}
	for _, object := range values {
		c.compareObject(object)
	}
	for len(c.pending) > 0 {
		pair := c.pending[0]
		c.pending = c.pending[1:]
		c.compareDefinitions(pair)
	}
	slices.SortFunc(c.breaks, func(a, b apiBreak) int {
		return cmp.Or(cmp.Compare(a.symbol, b.symbol), cmp.Compare(a.change, b.change))
	})
	return slices.Compact(c.breaks), c.err
}

func (c *comparison) report(symbol, format string, args ...any) {
	c.breaks = append(c.breaks, apiBreak{symbol, fmt.Sprintf(format, args...)})
}

func symbolOf(object types.Object) string { return object.Pkg().Name() + "." + object.Name() }

// namesake returns what the tree declares under the same name as an object of the release, or nil.
func (c *comparison) namesake(object types.Object) types.Object {
	found, err := c.tree.lookup(object.Pkg().Path(), object.Name())
	c.err = cmp.Or(c.err, err)
	return found
}

func (c *comparison) compareObject(before types.Object) {
	symbol, after := symbolOf(before), c.namesake(before)
	if after == nil {
		c.report(symbol, "is removed")
		return
	}
	if kindOf(before) != kindOf(after) {
		c.report(symbol, "was a %s, and is a %s", kindOf(before), kindOf(after))
		return
	}
	c.compareTypes(symbol, before.Type(), after.Type())
	if before, isConst := before.(*types.Const); isConst {
		was, is := before.Val(), after.(*types.Const).Val()
		if was.Kind() != is.Kind() || !constant.Compare(was, token.EQL, is) {
			c.report(symbol, "was %s, and is %s", was, is)
		}
	}
}

func kindOf(object types.Object) string {
	switch object.(type) {
	case *types.Const:
		return "constant"
	case *types.TypeName:
		return "type"
	case *types.Func:
		return "function"
	}
	return "variable"
}

func (c *comparison) compareTypes(symbol string, before, after types.Type) {
	if !c.same(symbol, before, after) {
		short := (*types.Package).Name
		c.report(symbol, "was %s, and is %s", types.TypeString(before, short), types.TypeString(after, short))
	}
}

// same reports whether after can stand wherever before did. symbol is where the two appear.
func (c *comparison) same(symbol string, before, after types.Type) bool {
	after = types.Unalias(after)
	switch before := types.Unalias(before).(type) {
	case *types.Named:
		after, ok := after.(*types.Named)
		return ok && c.sameNamed(symbol, before, after)
	case *types.Basic:
		after, ok := after.(*types.Basic)
		return ok && before.Kind() == after.Kind()
	case *types.Pointer:
		after, ok := after.(*types.Pointer)
		return ok && c.same(symbol, before.Elem(), after.Elem())
	case *types.Slice:
		after, ok := after.(*types.Slice)
		return ok && c.same(symbol, before.Elem(), after.Elem())
	case *types.Array:
		after, ok := after.(*types.Array)
		return ok && before.Len() == after.Len() && c.same(symbol, before.Elem(), after.Elem())
	case *types.Chan:
		after, ok := after.(*types.Chan)
		return ok && before.Dir() == after.Dir() && c.same(symbol, before.Elem(), after.Elem())
	case *types.Map:
		after, ok := after.(*types.Map)
		return ok && c.same(symbol, before.Key(), after.Key()) && c.same(symbol, before.Elem(), after.Elem())
	case *types.Signature:
		after, ok := after.(*types.Signature)
		return ok && before.Variadic() == after.Variadic() &&
			c.sameList(symbol, typesOf(before.Params()), typesOf(after.Params())) &&
			c.sameList(symbol, typesOf(before.Results()), typesOf(after.Results()))
	case *types.TypeParam:
		after, ok := after.(*types.TypeParam)
		return ok && before.Index() == after.Index() && before.Constraint().String() == after.Constraint().String()
	default: // a struct or an interface without a name
		return before.String() == after.String()
	}
}

func typesOf(tuple *types.Tuple) []types.Type {
	var list []types.Type
	for variable := range tuple.Variables() {
		list = append(list, variable.Type())
	}
	return list
}

func (c *comparison) sameList(symbol string, before, after []types.Type) bool {
	return slices.EqualFunc(before, after, func(a, b types.Type) bool { return c.same(symbol, a, b) })
}

func (c *comparison) sameNamed(symbol string, before, after *types.Named) bool {
	if !c.sameList(symbol, slices.Collect(before.TypeArgs().Types()), slices.Collect(after.TypeArgs().Types())) {
		return false
	}
	before, after = before.Origin(), after.Origin()
	name := before.Obj()
	if !c.tree.owns(name.Pkg()) {
		return before.String() == after.String()
	}
	if successor, paired := c.successors[name]; paired {
		return successor == after
	}
	// A program can write a public type's name, so that name must stand for the successor.
	if name.Exported() && !isInternal(name.Pkg().Path()) {
		namesake := c.namesake(name)
		if namesake == nil || types.Unalias(namesake.Type()) != after {
			return false
		}
		symbol = symbolOf(name)
	}
	c.successors[name] = after
	c.pending = append(c.pending, typePair{symbol, before, after})
	return true
}

// compareDefinitions compares the fields and methods of a defined type.
func (c *comparison) compareDefinitions(pair typePair) {
	if types.Comparable(pair.before) && !types.Comparable(pair.after) {
		c.report(pair.symbol, "is no longer comparable")
	}
	switch before := pair.before.Underlying().(type) {
	case *types.Struct:
		c.compareFields(pair, before, 1)
	case *types.Interface:
		c.compareInterfaces(pair, before)
	default:
		c.compareTypes(pair.symbol, before, pair.after.Underlying())
	}
	c.compareMethods(pair.symbol, pair.before, pair.after)
	c.compareMethods(pair.symbol, types.NewPointer(pair.before), types.NewPointer(pair.after))
}

// compareFields compares the exported fields of a struct that lies at that depth of embedding in pair.before.
func (c *comparison) compareFields(pair typePair, fields *types.Struct, depth int) {
	for field := range fields.Fields() {
		if !field.Exported() {
			if embedded, isStruct := field.Type().Underlying().(*types.Struct); isStruct && field.Embedded() {
				c.compareFields(pair, embedded, depth+1)
			}
			continue
		}
		symbol := pair.symbol + "." + field.Name()
		found, index, _ := types.LookupFieldOrMethod(pair.after, true, nil, field.Name())
		after, isField := found.(*types.Var)
		switch {
		case !isField:
			c.report(symbol, "is removed")
		case depth == 1 && len(index) > 1:
			c.report(symbol, "has moved into an embedded struct, so a literal cannot set it")
		default:
			c.compareTypes(symbol, field.Type(), after.Type())
		}
	}
}

// compareInterfaces reports the methods that a program's own implementations would lack.
func (c *comparison) compareInterfaces(pair typePair, before *types.Interface) {
	after, isInterface := pair.after.Underlying().(*types.Interface)
	if !isInterface {
		c.report(pair.symbol, "is no longer an interface")
		return
	}
	known := map[string]bool{}
	for method := range before.Methods() {
		if !method.Exported() {
			return // no other module can implement it
		}
		known[method.Name()] = true
	}
	for method := range after.Methods() {
		if !known[method.Name()] {
			c.report(pair.symbol+"."+method.Name(), "is added to the interface")
		}
	}
}

func (c *comparison) compareMethods(typeSymbol string, before, after types.Type) {
	successors := types.NewMethodSet(after)
	for selection := range types.NewMethodSet(before).Methods() {
		method := selection.Obj()
		if !method.Exported() {
			continue
		}
		symbol := typeSymbol + "." + method.Name()
		successor := successors.Lookup(nil, method.Name())
		if successor == nil {
			c.report(symbol, "is removed")
			continue
		}
		c.compareTypes(symbol, method.Type(), successor.Obj().Type())
	}
}
