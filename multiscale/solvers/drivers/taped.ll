; The field and the linear algebra of any written-out model, driven by its tapes and index arrays.
; taped.py fills the context and describes its fields. A name such as $$memory is a field's number.
; Each function takes a row of states, and leaves its result in that row.
; It is compiled together with rows.ll.

%Context = type { $fields }

declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare double @llvm.fabs.f64(double)

; Runs a tape at the point (t, row), and copies as many of its results as there are states.
define internal void @evaluate(ptr %context, ptr %row, double %t, ptr %tape, ptr %results) #0 {
  %c = load %Context, ptr %context
  %run = extractvalue %Context %c, $interpreter
  %memory = extractvalue %Context %c, $memory
  %states = extractvalue %Context %c, $states
  %bytes = mul i64 %states, 8
  store double %t, ptr %memory
  %y = getelementptr double, ptr %memory, i64 1
  call void @llvm.memcpy.p0.p0.i64(ptr %y, ptr %row, i64 %bytes, i1 false)
  call void %run(ptr %tape, ptr %memory)
  call void @llvm.memcpy.p0.p0.i64(ptr %row, ptr %results, i64 %bytes, i1 false)
  ret void
}

; Calls a routine of LAPACK, given as its address and then its arguments, which are all pointers.
; It is passed eleven, and ignores those that it does not take. An address of 0 does nothing.
define internal void @lapack(ptr %call) #0 {
entry:
  %a = load [12 x ptr], ptr %call
$unpacked
  %none = icmp eq ptr %a0, null
  br i1 %none, label %done, label %make
make:
  call void %a0($arguments)
  br label %done
done:
  ret void
}

define void @field(ptr %context, ptr %row, double %t) #0 {
  %c = load %Context, ptr %context
  %tape = extractvalue %Context %c, $field_tape
  %rates = extractvalue %Context %c, $rates
  call void @evaluate(ptr %context, ptr %row, double %t, ptr %tape, ptr %rates)
  ret void
}

define void @gross(ptr %context, ptr %row, double %t) #0 {
  %c = load %Context, ptr %context
  %tape = extractvalue %Context %c, $gross_tape
  %rates = extractvalue %Context %c, $gross_rates
  call void @evaluate(ptr %context, ptr %row, double %t, ptr %tape, ptr %rates)
  ret void
}

; Copies as many numbers as there are states.
define internal void @copy_states(ptr %context, ptr %to, ptr %from) #0 {
  %c = load %Context, ptr %context
  %states = extractvalue %Context %c, $states
  %bytes = mul i64 %states, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 false)
  ret void
}

; Keeps the row as the scales of the next factorisation.
define void @scale(ptr %context, ptr %row) #0 {
  %c = load %Context, ptr %context
  %scales = extractvalue %Context %c, $scales
  call void @copy_states(ptr %context, ptr %scales, ptr %row)
  ret void
}

; Makes the row one of the inputs of the tapes in surface_tapes.py, which follow a few numbers.
define void @hand(ptr %context, ptr %row, double %place) #0 {
  %c = load %Context, ptr %context
  %memory = extractvalue %Context %c, $surface_memory
  %states = extractvalue %Context %c, $states
  %rows = getelementptr double, ptr %memory, i64 $numbers
  %whole = fptosi double %place to i64
  %first = mul i64 %whole, %states
  %to = getelementptr double, ptr %rows, i64 %first
  call void @copy_states(ptr %context, ptr %to, ptr %row)
  ret void
}

define void @settle(ptr %context, ptr %row, double %t) #0 {
  %c = load %Context, ptr %context
  %run = extractvalue %Context %c, $interpreter
  %memory = extractvalue %Context %c, $surface_memory
  %tape = extractvalue %Context %c, $settle_tape
  %settled = extractvalue %Context %c, $settled
  store double %t, ptr %memory
  call void @hand(ptr %context, ptr %row, double 0.0)
  call void %run(ptr %tape, ptr %memory)
  call void @copy_states(ptr %context, ptr %row, ptr %settled)
  ret void
}

; Fills the row with one of the further results that the last settling has with events.
define void @also_settled(ptr %context, ptr %row, double %place) #0 {
  %c = load %Context, ptr %context
  %states = extractvalue %Context %c, $states
  %settled = extractvalue %Context %c, $settled
  %whole = fptosi double %place to i64
  %first = mul i64 %whole, %states
  %from = getelementptr double, ptr %settled, i64 %first
  call void @copy_states(ptr %context, ptr %row, ptr %from)
  ret void
}

define void @review(ptr %context, ptr %row, double %t0, double %t1, double %instant) #0 {
  %c = load %Context, ptr %context
  %run = extractvalue %Context %c, $interpreter
  %memory = extractvalue %Context %c, $surface_memory
  %tape = extractvalue %Context %c, $review_tape
  %reviewed = extractvalue %Context %c, $reviewed
  %t1.p = getelementptr double, ptr %memory, i64 1
  %instant.p = getelementptr double, ptr %memory, i64 2
  store double %t0, ptr %memory
  store double %t1, ptr %t1.p
  store double %instant, ptr %instant.p
  call void @hand(ptr %context, ptr %row, double 0.0)
  call void %run(ptr %tape, ptr %memory)
  call void @copy_states(ptr %context, ptr %row, ptr %reviewed)
  ret void
}

; Fills the row with the other result of the last review.
define void @excess(ptr %context, ptr %row) #0 {
  %c = load %Context, ptr %context
  %states = extractvalue %Context %c, $states
  %reviewed = extractvalue %Context %c, $reviewed
  %excess = getelementptr double, ptr %reviewed, i64 %states
  call void @copy_states(ptr %context, ptr %row, ptr %excess)
  ret void
}

; Factorises shift * mass - Jacobian, and leaves the field's slope by t. A slope that is not finite
; counts as 0. Each row is divided by its largest term, which is an entry times the scale of its
; column. Pivoting would otherwise carry the rounding of fast equations into slow ones, and that of
; large states into small ones. The rows of the border come first, since the largest term of each
; is the scale of its unknown.
define void @linearise(ptr %context, ptr %row, double %t, double %shift) #0 {
entry:
  %c = load %Context, ptr %context
  %tape = extractvalue %Context %c, $slope_tape
  %drift = extractvalue %Context %c, $drift
  %entries = extractvalue %Context %c, $entries
  %masses = extractvalue %Context %c, $masses
  %ends = extractvalue %Context %c, $row_ends
  %places = extractvalue %Context %c, $places
  %weights = extractvalue %Context %c, $weights
  %matrix = extractvalue %Context %c, $matrix
  %bytes = extractvalue %Context %c, $matrix_bytes
  %unknowns = extractvalue %Context %c, $unknowns
  %states = extractvalue %Context %c, $states
  %columns = extractvalue %Context %c, $columns
  %scales = extractvalue %Context %c, $scales
  %factorise = extractvalue %Context %c, $factorise
  call void @evaluate(ptr %context, ptr %row, double %t, ptr %tape, ptr %drift)
  call void @llvm.memset.p0.i64(ptr %matrix, i8 0, i64 %bytes, i1 false)
  br label %each_row
each_row:
  %k = phi i64 [0, %entry], [%k.next, %row_done]
  %turned = add i64 %k, %states
  %i = urem i64 %turned, %unknowns
  %begin.p = getelementptr i64, ptr %ends, i64 %i
  %end.p = getelementptr i64, ptr %begin.p, i64 1
  %begin = load i64, ptr %begin.p
  %end = load i64, ptr %end.p
  %in_border = icmp sge i64 %i, %states
  %own.p = getelementptr double, ptr %scales, i64 %i
  %own = load double, ptr %own.p
  %known = select i1 %in_border, double 0.0, double %own
  store double %known, ptr %own.p
  br label %shifted
shifted:
  %e = phi i64 [%begin, %each_row], [%e.next, %shifted]
  %largest = phi double [1.0e-300, %each_row], [%largest.next, %shifted]
  %entry.p = getelementptr double, ptr %entries, i64 %e
  %mass.p = getelementptr double, ptr %masses, i64 %e
  %slope = load double, ptr %entry.p
  %mass = load double, ptr %mass.p
  %nought = fsub double %slope, %slope
  %finite = fcmp ord double %nought, 0.0
  %usable = select i1 %finite, double %slope, double 0.0
  %diagonal = fmul double %shift, %mass
  %value = fsub double %diagonal, %usable
  store double %value, ptr %entry.p
  %column.p = getelementptr i64, ptr %columns, i64 %e
  %column = load i64, ptr %column.p
  %scale.p = getelementptr double, ptr %scales, i64 %column
  %scale = load double, ptr %scale.p
  %term = fmul double %value, %scale
  %size = call double @llvm.fabs.f64(double %term)
  %larger = fcmp ogt double %size, %largest
  %largest.next = select i1 %larger, double %size, double %largest
  %e.next = add i64 %e, 1
  %more_to_shift = icmp slt i64 %e.next, %end
  br i1 %more_to_shift, label %shifted, label %weigh
weigh:
  %found = select i1 %in_border, double %largest.next, double %own
  store double %found, ptr %own.p
  %weight = fdiv double 1.0, %largest.next
  %weight.p = getelementptr double, ptr %weights, i64 %i
  store double %weight, ptr %weight.p
  br label %placed
placed:
  %f = phi i64 [%begin, %weigh], [%f.next, %placed]
  %from = getelementptr double, ptr %entries, i64 %f
  %place.p = getelementptr i64, ptr %places, i64 %f
  %place = load i64, ptr %place.p
  %to = getelementptr double, ptr %matrix, i64 %place
  %plain = load double, ptr %from
  %weighed = fmul double %plain, %weight
  store double %weighed, ptr %to
  %f.next = add i64 %f, 1
  %more_to_place = icmp slt i64 %f.next, %end
  br i1 %more_to_place, label %placed, label %row_done
row_done:
  %k.next = add i64 %k, 1
  %more_rows = icmp slt i64 %k.next, %unknowns
  br i1 %more_rows, label %each_row, label %done
done:
  call void @lapack(ptr %factorise)
  ret void
}

; work[position] = weights * row, with 0 in the border; solve; row = work[position].
define void @solve(ptr %context, ptr %row) #0 {
entry:
  %c = load %Context, ptr %context
  %states = extractvalue %Context %c, $states
  %unknowns = extractvalue %Context %c, $unknowns
  %positions = extractvalue %Context %c, $position
  %weights = extractvalue %Context %c, $weights
  %work = extractvalue %Context %c, $work
  %substitute = extractvalue %Context %c, $substitute
  %bytes = mul i64 %unknowns, 8
  call void @llvm.memset.p0.i64(ptr %work, i8 0, i64 %bytes, i1 false)
  br label %scatter
scatter:
  %i = phi i64 [0, %entry], [%i.next, %scatter]
  %rhs.p = getelementptr double, ptr %row, i64 %i
  %weight.p = getelementptr double, ptr %weights, i64 %i
  %to.p = getelementptr i64, ptr %positions, i64 %i
  %rhs = load double, ptr %rhs.p
  %weight = load double, ptr %weight.p
  %to = load i64, ptr %to.p
  %weighed = fmul double %rhs, %weight
  %target = getelementptr double, ptr %work, i64 %to
  store double %weighed, ptr %target
  %i.next = add i64 %i, 1
  %more_in = icmp slt i64 %i.next, %states
  br i1 %more_in, label %scatter, label %solved
solved:
  call void @lapack(ptr %substitute)
  br label %gather
gather:
  %j = phi i64 [0, %solved], [%j.next, %gather]
  %from.p = getelementptr i64, ptr %positions, i64 %j
  %from = load i64, ptr %from.p
  %source = getelementptr double, ptr %work, i64 %from
  %x = load double, ptr %source
  %x.p = getelementptr double, ptr %row, i64 %j
  store double %x, ptr %x.p
  %j.next = add i64 %j, 1
  %more_out = icmp slt i64 %j.next, %states
  br i1 %more_out, label %gather, label %done
done:
  ret void
}
