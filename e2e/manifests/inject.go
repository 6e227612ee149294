package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/ext"
	"google.golang.org/protobuf/types/known/structpb"
	admission "k8s.io/api/admissionregistration/v1"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/yaml"
)

// injection holds the variables from which the injector's policy makes its patch.
type injection struct {
	Problems        []string
	Sidecar         core.Container
	Volumes         []core.Volume
	MeshAnnotations map[string]string
}

// variable is a compiled variable of a policy.
type variable struct {
	name    string
	program cel.Program
}

// injections evaluates the mutating policy among the objects for each pod that follows it.
func injections(objects []runtime.Object) (all []injection, err error) {
	var variables []variable
	for _, object := range objects {
		switch object := object.(type) {
		case *admission.MutatingAdmissionPolicy:
			variables, err = compile(object.Spec.Variables)
			if err != nil {
				return nil, err
			}
		case *core.Pod:
			result, err := evaluate(variables, object)
			if err != nil {
				return nil, fmt.Errorf("pod %s: %w", object.Name, err)
			}
			all = append(all, result)
		}
	}
	return all, nil
}

// compile offers only those of the API server's CEL libraries that the chart uses.
func compile(sources []admission.Variable) ([]variable, error) {
	env, err := cel.NewEnv(
		cel.HomogeneousAggregateLiterals(), cel.OptionalTypes(),
		ext.Strings(ext.StringsVersion(2)), ext.Lists(ext.ListsVersion(3)), ext.TwoVarComprehensions(),
		cel.Variable("object", cel.DynType), cel.Variable("request", cel.DynType))
	if err != nil {
		return nil, err
	}
	var variables []variable
	for _, source := range sources {
		ast, issues := env.Compile(source.Expression)
		if issues.Err() != nil {
			return nil, fmt.Errorf("variable %s: %w", source.Name, issues.Err())
		}
		program, err := env.Program(ast)
		if err != nil {
			return nil, err
		}
		name := "variables." + source.Name
		variables = append(variables, variable{name, program})
		env, err = env.Extend(cel.Variable(name, ast.OutputType()))
		if err != nil {
			return nil, err
		}
	}
	return variables, nil
}

func evaluate(variables []variable, pod *core.Pod) (result injection, err error) {
	object, err := runtime.DefaultUnstructuredConverter.ToUnstructured(pod)
	if err != nil {
		return result, err
	}
	scope := map[string]any{
		"object":  object,
		"request": map[string]any{"namespace": pod.Namespace, "kind": map[string]string{"kind": "Pod"}},
	}
	values := map[string]ref.Val{}
	for _, v := range variables {
		// An error is a value in CEL, and counts only if a result depends on it.
		values[v.name], _, _ = v.program.Eval(scope)
		scope[v.name] = values[v.name]
	}
	if err := decode(values["variables.problems"], &result.Problems); err != nil || len(result.Problems) > 0 {
		return result, err
	}
	err = errors.Join(
		decode(values["variables.sidecar"], &result.Sidecar),
		decode(values["variables.volumes"], &result.Volumes),
		decode(values["variables.meshAnnotations"], &result.MeshAnnotations))
	return result, err
}

// decode converts a CEL value by way of JSON, as the API server does with a patch.
func decode[T any](value ref.Val, into *T) error {
	if value == nil {
		return errors.New("the policy lacks a variable")
	}
	native, err := value.ConvertToNative(reflect.TypeFor[*structpb.Value]())
	if err != nil {
		return err
	}
	text, err := json.Marshal(native)
	if err != nil {
		return err
	}
	return yaml.UnmarshalStrict(text, into)
}
